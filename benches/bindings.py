"""What the Python package costs beside the Rust calls, and what `Unrolled` gains over pure PyTorch.

    pip install '.[torch]' && python benches/bindings.py [--compile]

Everything runs on one thread at the reference setting. The sides take turns, and are charged their CPU time, which
needs Linux.
"""

import argparse
import statistics
import subprocess
import sys
import tempfile
import time
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

import proxfold as pf

ROOT = Path(__file__).resolve().parents[1]
sys.path.insert(0, str(ROOT / "benches/peers"))
import dense  # noqa: E402
import recipe  # noqa: E402

SAMPLES, ROUNDS, STEPS = 2048, 15, 20
Timer = Callable[[], float]


def cpu_seconds(work: Callable[[], object], clock: int = time.CLOCK_PROCESS_CPUTIME_ID) -> float:
    start = time.clock_gettime(clock)
    work()
    return time.clock_gettime(clock) - start


def race(first: Timer, second: Timer) -> tuple[float, float, float, float]:
    """The medians of the two times, of the second less the first, and of the second over the first."""
    a, b = np.array([(first(), second()) for _ in range(ROUNDS + 1)][1:]).T
    return statistics.median(a), statistics.median(b), statistics.median(b - a), statistics.median(b / a)


def solving(model: pf.Model, folder: str) -> None:
    model.save(path := f"{folder}/model.safetensors")
    Y = pf.generate(model, SAMPLES).Y
    command = ["cargo", "bench", "--quiet", "--bench", "call", "--", "--serve", path]
    with subprocess.Popen(command, cwd=ROOT, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True) as server:
        assert server.stdin and server.stdout
        requests, replies = server.stdin, server.stdout
        # What clock_getcpuclockid gives.
        clock = ~int(replies.readline()) << 3 | 2

        def ask(case: str) -> None:
            print(case, file=requests, flush=True)
            assert replies.readline() == "done\n"

        def singly() -> None:
            for sample in samples:
                model.solve(sample)

        samples, each = list(Y), 1e6 / SAMPLES
        rust, ours, _, ratio = race(
            partial(cpu_seconds, partial(ask, "batch"), clock), partial(cpu_seconds, partial(model.solve, Y))
        )
        print(f"{SAMPLES} samples: solve_data {1e3 * rust:.0f} ms, model.solve {1e3 * ours:.0f} ms, {ratio - 1:+.1%}")
        rust, ours, more, _ = race(partial(cpu_seconds, partial(ask, "single"), clock), partial(cpu_seconds, singly))
        print(f"one sample: Receiver {each * rust:.0f} µs, model.solve {each * ours:.0f} µs, {each * more:+.1f} µs")


def training(name: str, model: pf.Model, folder: str, mode: str) -> None:
    with np.load(model.export(Path(folder, "model.npz"))[0]) as exported:
        peer = dense.Proximal(dict(exported), dense.COMPILERS[mode])
    layer = pf.torch.Unrolled(model)
    raw = layer.scalars.detach().clone().requires_grad_()
    data = pf.generate(model, recipe.BATCH, split="train")
    Y, X, y, x = (convert(array) for convert in (torch.from_numpy, dense.to_tensor) for array in (data.Y, data.X))

    def ours() -> Tensor:
        return torch.view_as_real(layer(Y) - X).square().sum().log()

    def theirs() -> Tensor:
        return (peer(y, recipe.natural(raw).unbind()) - x).square().sum().log()

    Y.requires_grad_(), y.requires_grad_()
    found, due = torch.autograd.grad(ours(), [layer.scalars, Y]), torch.autograd.grad(theirs(), [raw, y])
    pairs = zip((found[0], dense.to_tensor(found[1].numpy())), due, strict=True)
    errors = [float((a - b).norm() / b.norm()) for a, b in pairs]
    print(f"{name}: the gradient for Y differs by {errors[1]:.1e}", end=", ")
    print(f"and that for the parameters, of norm {due[0].norm():.1e}, by {errors[0]:.1e}")
    Y.requires_grad_(False), y.requires_grad_(False)

    def timer(loss: Callable[[], Tensor], parameter: Tensor) -> Timer:
        # The rate is too small to part the two networks, so both do the same work throughout.
        optimiser = torch.optim.Adam([parameter], 1e-6)

        def steps() -> None:
            for _ in range(STEPS):
                optimiser.zero_grad()
                torch.autograd.backward(loss())
                optimiser.step()

        return lambda: 1e3 * cpu_seconds(steps) / STEPS

    fused, pure, _, ratio = race(timer(ours, layer.scalars), timer(theirs, raw))
    print(f"{name}: a step of Unrolled {fused:.2f} ms, PyTorch ({mode}) {pure:.1f} ms, {ratio:.1f} times as fast")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--compile", action="store_true", help="also race against torch.compile")
    modes = ["eager", "compiled"][: 1 + parser.parse_args().compile]
    warnings.simplefilter("ignore", pf.ProxfoldWarning)
    model = pf.train("alpgm-mm", "reference")
    pf.set_threads(1)
    torch.set_num_threads(1)
    with tempfile.TemporaryDirectory() as folder:
        solving(model, folder)
        for mode in modes:
            training("untrained", pf.untrained("alpgm-mm", "reference"), folder, mode)
            training("trained", model, folder, mode)


if __name__ == "__main__":
    main()
