"""Measure, and write the tables of docs/performance.md. Run with `make bench`."""

import argparse
import os
import pathlib
import re

import jax
import numba

from benchmarks import (
    criss_cross,
    devices,
    events,
    genes,
    growth,
    lost_sales,
    methods,
    real_size,
    speed,
    steady,
    tuning,
)

PAGE = pathlib.Path(__file__).parent.parent / "docs" / "performance.md"


def machine() -> str:
    return (
        f"Measured with JAX {jax.__version__} on {jax.devices()[0].device_kind}, and "
        f"Numba {numba.__version__}, on a machine with {os.cpu_count()} cores."
    )


SECTIONS = {
    "machine": machine,
    "workloads": real_size.workloads,
    "others": real_size.others,
    "named": real_size.against_named,
    "numba": real_size.against_numba,
    "speed": speed.report,
    "events": events.report,
    "astrodf": tuning.astrodf,
    "coverage": tuning.coverage,
    "lost_sales": lost_sales.report,
    "criss_cross": criss_cross.report,
    "growth": growth.report,
    "devices": devices.report,
    "genes": genes.report,
    "windows": steady.windows,
    "elimination": steady.elimination,
    "methods": methods.report,
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sections", nargs="*", help=f"some of {', '.join(SECTIONS)}")
    names = parser.parse_args().sections or list(SECTIONS)
    if unknown := set(names) - set(SECTIONS):
        parser.error(f"no such section: {', '.join(unknown)}")
    for name in names:
        text = SECTIONS[name]()
        print(text, end="\n\n", flush=True)
        marks = f"(<!-- {name} -->\n).*?(<!-- end -->)"
        page = re.sub(marks, rf"\1\n{text}\n\n\2", PAGE.read_text("utf-8"), flags=re.S)
        PAGE.write_text(page, "utf-8")


if __name__ == "__main__":
    main()
