"""What every benchmark shares: arguments, resumable cases, standard errors and docs tables."""

import argparse
import json
import re
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import numpy as np

ROOT = Path(__file__).resolve().parent.parent


def parser(description: str | None) -> argparse.ArgumentParser:
    """Return a parser with the flags that `Run` reads."""
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--write", action="store_true", help="put the tables into docs/")
    parser.add_argument("--resume", action="store_true", help="keep the cases already finished")
    return parser


class Run:
    """One run of a benchmark. Finished cases are kept in `outputs/benchmarks/<name>.json`."""

    def __init__(self, name: str, arguments: argparse.Namespace) -> None:
        self.write = arguments.write
        self.path = ROOT / "outputs" / "benchmarks" / f"{name}.json"
        self.path.parent.mkdir(parents=True, exist_ok=True)
        resume = arguments.resume and self.path.exists()
        self.finished = json.loads(self.path.read_text()) if resume else {}

    def case(self, key: str, compute: Callable[..., Any], *arguments: Any) -> Any:
        """Return `compute(*arguments)`, which must be JSON-able, unless it is already finished."""
        if key not in self.finished:
            self.finished[key] = compute(*arguments)
            draft = self.path.with_suffix(".tmp")
            draft.write_text(json.dumps(self.finished))
            draft.replace(self.path)
        return self.finished[key]

    def table(self, name: str, header: Sequence[str], rows: Sequence[Sequence[object]]) -> None:
        """Print a table. With --write, put it between `<!-- table: name -->` and `<!-- end -->`."""
        text = show(name, header, rows)
        if not self.write:
            return
        start, end = f"<!-- table: {name} -->", "<!-- end -->"
        region = re.compile(f"{re.escape(start)}.*?{end}", re.DOTALL)
        pages = [page for page in (ROOT / "docs").rglob("*.md") if start in page.read_text()]
        if not pages:
            raise SystemExit(f"No page in docs/ has the marker {start}")
        for page in pages:
            page.write_text(region.sub(lambda _: f"{start}\n\n{text}\n\n{end}", page.read_text()))


def show(name: str, header: Sequence[str], rows: Sequence[Sequence[object]]) -> str:
    """Print a table and return it. Called alone, it is for detail that the manual only sums up."""
    lines = [header, ["---"] * len(header), *rows]
    text = "\n".join("| " + " | ".join(map(str, line)) + " |" for line in lines)
    print(f"\n{name}\n{text}", flush=True)
    return text


def ratio(values: Sequence[float], baseline: Sequence[float]) -> tuple[float, float]:
    """Return mean(values) / mean(baseline) over paired draws, and its standard error."""
    top, bottom = np.asarray(values, dtype=float), np.asarray(baseline, dtype=float)
    estimate = top.mean() / bottom.mean()
    error = (top - estimate * bottom).std(ddof=1) / np.sqrt(len(top)) / abs(bottom.mean())
    return float(estimate), float(error)


def ratio_text(values: Sequence[float], baseline: Sequence[float], digits: int = 2) -> str:
    """Format `ratio` as `estimate ± standard error`."""
    estimate, error = ratio(values, baseline)
    return f"{estimate:.{digits}f} ± {error:.{digits}f}"
