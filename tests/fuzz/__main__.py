import argparse
import os
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import atheris

with atheris.instrument_imports(include=["rawproxy"]):
    import rawproxy._filters.emulate
    import rawproxy._filters.markup.recover  # noqa: F401

    from .targets import SEEDS, TARGETS

HOME = Path(__file__).parents[2] / ".fuzz"


def fuzz(name, seconds):
    corpus = HOME / name
    corpus.mkdir(parents=True, exist_ok=True)
    for number, seed in enumerate(SEEDS.get(name, ())):
        (corpus / f"seed-{number}").write_bytes(seed)
    options = [f"-max_total_time={seconds}", f"-artifact_prefix={HOME}/{name}-", "-timeout=10"]
    atheris.Setup(["fuzz", str(corpus), "-max_len=2000", *options], TARGETS[name])
    atheris.Fuzz()


def in_own_process(name, seconds):
    command = [sys.executable, "-m", "tests.fuzz", "--here", "--seconds", str(seconds), name]
    done = subprocess.run(command, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True)
    lines = done.stdout.splitlines()
    print(f"{name}:", *lines[-45 if done.returncode else -1 :], sep="\n  ", flush=True)
    return done.returncode


parser = argparse.ArgumentParser(prog="python -m tests.fuzz")
parser.add_argument("targets", nargs="*", metavar="|".join(TARGETS))
parser.add_argument("--seconds", type=int, default=180, help="for each target")
parser.add_argument("--here", action="store_true", help=argparse.SUPPRESS)
flags = parser.parse_args()
if flags.here:
    fuzz(flags.targets[0], flags.seconds)
with ThreadPoolExecutor(os.cpu_count()) as pool:
    results = pool.map(lambda name: in_own_process(name, flags.seconds), flags.targets or TARGETS)
    sys.exit(any(list(results)))
