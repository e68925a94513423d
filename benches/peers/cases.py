"""What is measured."""

import math
from collections.abc import Callable
from functools import partial

import dense
import message
import numpy as np
import paths
import recipe
import splitting
import torch
from harness import Array, Arrays, Bench, Timer, nmse_db, require_agreement, seconds

torch.set_num_threads(1)
Peer = Callable[[Arrays, dense.Compiler], dense.Network]

# Enough training to give large networks the supports that they would really have.
SHORT = "--set train.polish=0 --set train.steps=8 --set train.batch=4 --set train.validation=8 --set train.rates=[0.1]"
LONGER = f"{SHORT} --set train.steps=15 --set train.validation=24 --set train.rates=[0.05,0.02]"
NO_RIDGE = "--set method.alpgm-mm.ridge=0"


def scenario(**keys: object) -> str:
    return " ".join(f"--set scenario.{key}={value}" for key, value in keys.items())


def prepare(bench: Bench, method: str, config: str, samples: int, training: str = "") -> tuple[Arrays, Arrays]:
    """Writes `model` and `test.npz`, and returns the exported model and the test arrays."""
    bench.proxfold(f"train {config} --method {method} --out model {training}", threads=2)
    bench.proxfold("export model --out model.npz")
    bench.proxfold(f"generate {config} --samples {samples} --out test.npz")
    return bench.load("model.npz"), bench.load("test.npz")


def time_per_sample(bench: Bench, threads: int = 1, line: str = "eval model --data test.npz") -> float:
    return float(bench.outcome(line, threads)["seconds_per_sample"])


def inference(
    bench: Bench, method: str, config: str, samples: int, training: str = "", peer: Peer = dense.Proximal
) -> None:
    model, data = prepare(bench, method, config, samples, training)
    y = dense.to_tensor(data["Y"])
    name, timer, output = dense.fastest(partial(peer, model), y)
    ours = bench.outcome("eval model --data test.npz")["scores"][0]["measured"]["value"]
    require_agreement(method, ours, nmse_db(output, data["X"]))
    title = f"{method}, L x N = {model['S'].shape}, M = {y.shape[1]}, {ours:.1f} dB, per sample"
    timers: dict[str, Timer] = {"proxfold": partial(time_per_sample, bench), name: timer}
    bench.race(title, timers | ({"OpenBLAS floor": dense.floor(model, y)} if "B" in model else {}))


def admm(bench: Bench, method: str, **constants: float) -> None:
    keys = {"fit": "none", "layers": 20, **constants}
    options = " ".join(f"--set method.{method}.{key}={value}" for key, value in keys.items())
    inference(bench, method, "reference", 512, options, splitting.Admm)


def gaussian(bench: Bench) -> None:
    """The reference size on pilots without any structure."""
    config = f"reference {scenario(pilots='gaussian')}"
    inference(bench, "alpgm-mm", config, 2048)
    inference(bench, "lvamp", config, 512, SHORT, message.Lvamp)


def real(bench: Bench) -> None:
    keys = scenario(devices=500, pilot_length=250, antennas=1, field="real", pilots="gaussian")
    if bench.matrix:
        (bench.folder / "matrix").write_bytes(bench.matrix.read_bytes())
        keys += " " + scenario(pilot_file="matrix")
    inference(bench, "alpgm-mm", f"reference {keys}", 4096)


def antennas(bench: Bench) -> None:
    for count in (4, 8, 16):
        inference(bench, "alpgm-mm", f"reference {scenario(antennas=count)}", 1024)


def our_step(bench: Bench, threads: int = 1) -> float:
    """At 16 layers, with the drawing of the samples. The difference of two runs leaves out the set-up."""
    keys = "--set train.schedule=end-to-end --set train.rates=[0.03] --set train.validate_every=9999"
    line = f"train reference --method alpgm-mm --out steps {keys} --set train.steps="
    long, short = (bench.proxfold(f"{line}{steps}", threads)["seconds"] for steps in (420, 20))
    return float(long - short) / 400


def our_training(bench: Bench, threads: int = 1, idle_layers: int = 2) -> float:
    line = f"train reference --method alpgm-mm --out model --set train.idle_layers={idle_layers}"
    return seconds(lambda: bench.proxfold(line, threads))


def training(bench: Bench) -> None:
    model, data = prepare(bench, "alpgm-mm", "reference", 2048)
    # The shapes of earlier cases would use up the recompilations that PyTorch allows.
    torch.compiler.reset()
    networks = {name: dense.Proximal(model, compiler) for name, compiler in dense.COMPILERS.items()}

    def their_step(network: dense.Proximal) -> float:
        live = recipe.first_raw().repeat(recipe.LAYERS, 1).requires_grad_()
        optimiser, draw = torch.optim.Adam([live], 0.03), partial(recipe.draw, network, recipe.BATCH)
        steps = [seconds(lambda: recipe.step(network, live[:0].detach(), live, optimiser, draw())) for _ in range(30)]
        return sum(steps) / len(steps)

    # PyTorch is not charged for compiling, nor for finding B.
    for network in networks.values():
        recipe.train(network, layers=4, steps=2)
    mode = min(networks, key=lambda name: min(their_step(networks[name]) for _ in range(2)))
    network, name = networks[mode], f"PyTorch ({mode})"
    bench.race("training step", {"proxfold": partial(our_step, bench), name: partial(their_step, network)})

    def their_training(idle_layers: int) -> None:
        network.table = recipe.train(network, idle_layers=idle_layers)

    for title, idle_layers in (("whole recipe", 2), ("whole recipe, every layer trained", 0)):
        timers: dict[str, Timer] = {
            "proxfold": partial(our_training, bench, 1, idle_layers),
            name: partial(seconds, partial(their_training, idle_layers)),
        }
        bench.race(title, timers, min(bench.rounds, 3) if idle_layers else 1)
        outcomes = bench.proxfold("eval model --data test.npz")["points"][0]["outcomes"]
        ours, oracle = (outcome["scores"][0]["measured"]["value"] for outcome in outcomes)
        theirs = nmse_db(dense.to_array(networks["eager"](dense.to_tensor(data["Y"]), network.table)), data["X"])
        print(f"  proxfold {ours:.2f} dB, PyTorch {theirs:.2f} dB, oracle {oracle:.2f} dB")
        for figure in (ours, theirs):
            require_agreement("the gap to the oracle", figure, oracle, 0.3)


def group_lasso(bench: Bench) -> None:
    import lasso  # skglm takes a while to load.

    weight, gap = 0.1, 1e-4
    bench.proxfold("generate reference --samples 2048 --out test.npz")
    bench.proxfold("generate reference --samples 64 --split validation --out few.npz")
    data, few = bench.load("test.npz"), bench.load("few.npz")
    keys = f"--method fista-gs --iterations 5000 --set grouping=part --set lambda={weight} --out x.npz"

    def ours(file: str, tolerance: float) -> tuple[float, Array]:
        time = bench.proxfold(f"solve {file} {keys} --set tolerance={tolerance}")["seconds"]
        return time, bench.load("x.npz")["X_hat"]

    # Each solver gets the loosest tolerance that comes within `gap` of the optimum on other samples.
    optimum = lasso.objective(few["S"], few["Y"], lasso.solve(few["S"], few["Y"], weight, 1e-10), weight)

    def loosest(solve: Callable[[float], Array]) -> float:
        tolerances = (10 ** (-power / 4) for power in range(4, 33))
        return next(
            t for t in tolerances if lasso.objective(few["S"], few["Y"], solve(t), weight) < optimum * (1 + gap)
        )

    our_tolerance = loosest(lambda tolerance: ours("few.npz", tolerance)[1])
    theirs = partial(
        lasso.solve, data["S"], data["Y"], weight, loosest(partial(lasso.solve, few["S"], few["Y"], weight))
    )
    a, b = (lasso.objective(data["S"], data["Y"], x, weight) for x in (ours("test.npz", our_tolerance)[1], theirs()))
    if not math.isclose(a, b, rel_tol=2 * gap):
        raise SystemExit(f"the objectives differ: {a} and {b}")
    timers: dict[str, Timer] = {
        "proxfold": lambda: ours("test.npz", our_tolerance)[0],
        "skglm": partial(seconds, theirs),
    }
    bench.race(f"group lasso, 2048 samples, objectives {np.abs(a / b - 1):.0e} apart", timers, min(bench.rounds, 3))


def threads(bench: Bench) -> None:
    prepare(bench, "alpgm-mm", "reference", 8192)
    for title, timer in (("inference", time_per_sample), ("training step", our_step), ("whole recipe", our_training)):
        bench.race(title, {"two threads": partial(timer, bench, 2), "one": partial(timer, bench, 1)})


WIDE = scenario(devices=2000, pilot_length=200, antennas=32, activity=0.05, pilots="gaussian")
CASES: dict[str, Callable[[Bench], None]] = {
    "reference": lambda bench: inference(bench, "alpgm-mm", "reference", 2048),
    "antennas": antennas,
    "gaussian": gaussian,
    "training": training,
    "real": real,
    "wide": lambda bench: inference(bench, "alpgm-mm", f"reference {WIDE}", 16, f"{LONGER} {NO_RIDGE}"),
    "large": lambda bench: inference(
        bench, "alpgm-mm", f"reference {scenario(devices=2500, pilot_length=1250)}", 16, f"{SHORT} {NO_RIDGE}"
    ),
    "alista-gs": lambda bench: inference(bench, "alista-gs", "reference", 1024),
    "lvamp": lambda bench: inference(bench, "lvamp", "reference", 512, SHORT, message.Lvamp),
    "admm": lambda bench: admm(bench, "admm", **{"lambda": 0.05, "rho": 0.1}),
    "irw-admm": lambda bench: admm(bench, "irw-admm", **{"lambda": 0.1, "rho": 0.2, "epsilon": 0.5}),
    "group-lasso": group_lasso,
    "threads": threads,
    "set-up": paths.set_up,
    "files": paths.files,
    "large-files": paths.large_files,
    "earlier": paths.earlier,
}
