"""The figures of docs/results/learned-priors.md that need a file of channels.

    python benches/channels/measure.py CHANNELS.npy OUT [--antennas M] [--samples T] [--white T]

It trains each network once and scores it at five points on the last fifth of the file. With --white it then
scores the same models, and vamp, on that many samples of white channels. PROXFOLD_BIN names the binary.
"""

import argparse
import json
import os
import subprocess
import tomllib
from pathlib import Path
from typing import Any

CONFIG = Path(__file__).with_name("five-points.toml")
SETTINGS = tomllib.loads(CONFIG.read_text())
NETWORKS = [name for name in SETTINGS["methods"] if name.startswith("lvamp")]
POINTS = SETTINGS["sweep"]["axis"][0]["values"]


def proxfold(*arguments: object, **keys: object) -> Any:
    """Runs a command, with `keys` as scenario keys, and returns its result."""
    command = [os.environ.get("PROXFOLD_BIN", "proxfold"), *map(str, arguments), "--json", "--quiet"]
    command += [f"--set=scenario.{key}={value}" for key, value in keys.items()]
    return json.loads(subprocess.run(command, check=True, stdout=subprocess.PIPE).stdout)


def on_the_file(channels: Path, out: Path, antennas: int, samples: int) -> None:
    """Prints the NMSE, and the missed devices and false alarms as a share of the active ones."""
    size = f"--set=evaluate.samples={samples}"
    results = proxfold("sweep", CONFIG, "--out", out, size, channel_file=channels, antennas=antennas)
    for setting, point in zip(POINTS, results["points"], strict=True):
        print(setting)
        for outcome in point["outcomes"]:
            nmse, missed, false_alarm = (score["measured"]["value"] for score in outcome["scores"])
            wrong = missed + false_alarm * (1 / setting["activity"] - 1)
            print(f"  {outcome['name']:15} {nmse:7.2f} dB {wrong:7.1%}", flush=True)


def on_white_channels(out: Path, antennas: int, samples: int) -> None:
    """Prints the NMSE of vamp, and how far behind it each network is."""
    sizes = {key: SETTINGS["scenario"][key] for key in ["devices", "pilot_length"]}
    data, solve = out / "white.npz", ["solve", out / "white.npz", "--out", out / "estimate.npz"]
    for setting in POINTS:
        proxfold("generate", "reference", "--samples", samples, "--out", data, antennas=antennas, **sizes, **setting)
        blind = proxfold(*solve, "--method", "vamp")["nmse_db"]
        print(setting, f"white: vamp {blind:.2f} dB")
        for name in NETWORKS:
            model = max(out.glob(f"models/{name}-{'?' * 16}.safetensors"), key=os.path.getmtime)
            print(f"  {name:15} {proxfold(*solve, '--model', model)['nmse_db'] - blind:+.2f} dB", flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("channels", type=Path)
    parser.add_argument("out", type=Path)
    parser.add_argument("--antennas", type=int, default=32)
    parser.add_argument("--samples", type=int, default=512)
    parser.add_argument("--white", type=int, default=0)
    given = parser.parse_args()
    on_the_file(given.channels, given.out, given.antennas, given.samples)
    if given.white:
        on_white_channels(given.out, given.antennas, given.white)
