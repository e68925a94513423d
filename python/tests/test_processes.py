"""Threads, processes, progress and Ctrl-C."""

import multiprocessing
import os
import signal
import threading
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest

import proxfold as pf


@pytest.fixture(autouse=True)
def interruptible():
    """A shell starts background jobs with SIGINT ignored, and Python then leaves it so."""
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, before)


def work(model):
    data = pf.generate("small", 300)
    return model.solve(data.Y).X_hat, model.solve(data.Y[0]).X_hat, pf.solve(data.S, data.Y[:4]).X_hat


@pytest.mark.parametrize("start", ["fork", "spawn"])
@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
def test_multiprocessing_after_the_parent_has_worked(model, start):
    expected = work(model)
    with multiprocessing.get_context(start).Pool(2) as pool:
        for found in pool.map_async(work, [model] * 2).get(120):
            np.testing.assert_equal(found, expected)


def test_threads_share_a_model(model, data):
    expected = model.solve(data.Y).X_hat
    with ThreadPoolExecutor(6) as pool:
        np.testing.assert_array_equal([s.X_hat for s in pool.map(model.solve, data.Y)], expected)
        np.testing.assert_equal(list(pool.map(work, [model] * 6)), [work(model)] * 6)


def test_results_do_not_depend_on_the_thread_count(model):
    expected = work(model)
    try:
        pf.set_threads(3)
        np.testing.assert_equal(work(model), expected)
    finally:
        pf.set_threads(None)


def test_another_thread_runs_during_work_and_can_interrupt_it(data):
    begun = threading.Event()

    def interrupt():
        begun.wait()
        os.kill(os.getpid(), signal.SIGINT)

    thread = threading.Thread(target=interrupt, daemon=True)
    thread.start()
    with pytest.raises(KeyboardInterrupt):
        # This would take hours.
        pf.train("alpgm", "small", set={"train.steps": 10**8}, progress=lambda *_: begun.set())
    thread.join()
    assert pf.solve(data.S, data.Y, X=data.X).nmse_db < -20


@pytest.mark.parametrize(
    ("place", "kept"),
    [({}, "checkpoints/alpgm.checkpoint"), ({"out": "m.safetensors"}, "checkpoints/m.checkpoint")],
)
def test_ctrl_c_keeps_the_checkpoint(place, kept, capsys):
    arguments = {"layers": 8, "set": {"train.polish": 0}, **place}

    def interrupt(task, done, total):
        if task.startswith("training") and done > total / 4:
            signal.raise_signal(signal.SIGINT)

    with pytest.raises(KeyboardInterrupt):
        pf.train("alpgm", "small", progress=interrupt, **arguments)
    assert Path(kept).exists()
    resumed = pf.train("alpgm", "small", resume=True, progress=True, **arguments)
    shown = capsys.readouterr().err
    assert "resuming from" in shown and "training alpgm [" in shown and not Path(kept).exists()
    np.testing.assert_equal(resumed.parameters, pf.train("alpgm", "small", **arguments).parameters)


def test_nothing_is_printed_or_written_unasked(capfd):
    pf.compare("small", ["alpgm"], set={"method.alpgm.layers": 2, "evaluate.samples": 32})
    pf.train("alpgm", "small", layers=2)
    assert capfd.readouterr() == ("", "") and not os.listdir()
