"""Timing, peak memory and tables, for every benchmark."""

import contextlib
import json
import os
import platform
import resource
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path


def seconds(function):
    """The wall time of one call, waiting for any device, and its result."""
    import jax  # not at the top, or a peer in a new process would pay for importing it

    start = time.perf_counter()
    result = jax.block_until_ready(function())
    return time.perf_counter() - start, result


def medians(functions, rounds=5, burst=0.3):
    """The median seconds of each named function, which must already be compiled.

    They take turns, so that a noisy machine slows them alike. In each turn a function is repeated
    for about `burst` seconds, once the BLAS threads of the one before have stopped spinning.
    """
    samples = {name: [] for name in functions}
    for _ in range(rounds):
        for name, function in functions.items():
            time.sleep(0.25)
            times = [seconds(function)[0]]
            while sum(times) < burst:
                times.append(seconds(function)[0])
            samples[name].append(statistics.median(times))
    return {name: statistics.median(times) for name, times in samples.items()}


def peak_gb():
    """The most memory that this process has held."""
    status = Path("/proc/self/status")
    if status.exists():  # getrusage would count the parent's peak too
        return int(status.read_text().split("VmHWM:")[1].split()[0]) * 1024 / 1e9
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e9


def in_new_process(function, *arguments):
    """Call a module-level function in a new interpreter with no compilation cache.

    Arguments and the result go as JSON. Returns the result, the process's wall time with its
    imports, and its peak memory in GB.
    """
    module = sys.modules[function.__module__].__spec__.name
    script = (
        f"import json, sys, {module} as module, bench.measure as measure\n"
        f"result = module.{function.__name__}(*json.loads(sys.argv[1]))\n"
        "print(json.dumps([result, measure.peak_gb()]))"
    )
    elapsed, output = run_python(script, json.dumps(arguments))
    result, peak = json.loads(output.splitlines()[-1])
    return result, elapsed, peak


def run_python(script, *arguments):
    """The wall time and the output of a script in a new interpreter with no compilation cache."""
    environment = {k: v for k, v in os.environ.items() if k != "JAX_COMPILATION_CACHE_DIR"}
    command = [sys.executable, "-c", script, *arguments]
    start = time.perf_counter()
    done = subprocess.run(command, env=environment, check=True, stdout=subprocess.PIPE, text=True)
    return time.perf_counter() - start, done.stdout


@contextlib.contextmanager
def scratch_file(table):
    """The path of a text file that holds these numbers for a while."""
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "table.txt")
        path.write_text("\n".join(" ".join(map(repr, row)) for row in table.tolist()))
        yield str(path)


def data_folder():
    """The folder of reference data sets, or `None` after saying what is skipped."""
    folder = os.environ.get("STJAX_DATA")
    if not folder:
        print("Skipping the real data: STJAX_DATA does not name its folder.", file=sys.stderr)
    return folder and Path(folder)


def print_hardware():
    import jax

    device = jax.devices()[0].device_kind
    print(f"{os.cpu_count()} {platform.machine()} cores, device {device}, jax {jax.__version__}\n")


def print_table(rows):
    """Print dicts with the same keys as a Markdown table, floats to three digits."""

    def cell(value):
        if not isinstance(value, float):
            return str(value)
        return f"{value:,.0f}" if abs(value) >= 1000 else f"{value:.3g}"

    print("| " + " | ".join(rows[0]) + " |\n|" + "---|" * len(rows[0]))
    for row in rows:
        print("| " + " | ".join(map(cell, row.values())) + " |")
    print(flush=True)
