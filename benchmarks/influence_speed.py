"""Time from constructing `Influence` to finished scores, beside the peers at the same residual."""

import copy
import subprocess
import tempfile
from pathlib import Path

import torch
from torch import Tensor
from torch.func import functional_call, grad, vjp
from torch.nn.attention import SDPBackend, sdpa_kernel

from benchmarks.influence_tasks import DAMPING, TASKS, TOLERANCE, Task, seconds
from benchmarks.report import ROOT, Run, parser, show
from torch_eoplus.influence import Influence

OURS = "torch_eoplus"
PEERS = {
    "pydvl": "pyDVL's block CG on curvlinops",
    "pydvl-nystrom": "pyDVL's block CG with Nyström's preconditioner",
    "curvlinops": "curvlinops' CG",
    "kronfluence": "kronfluence's EK-FAC (approximate)",
}
BATCH_ROWS = {"MLP, untrained": 1024, "MLP": 1024, "CNN": 256, "Transformer": 256}
CASES = [
    ("MLP, untrained", 1, list(PEERS)),
    ("MLP", 1, ["pydvl", "pydvl-nystrom"]),
    ("CNN", 1, ["pydvl", "pydvl-nystrom"]),
    ("Transformer", 1, ["pydvl", "pydvl-nystrom"]),
    ("MLP", 2, ["pydvl"]),
]


def checked(task: Task, solutions: Tensor) -> tuple[float, Tensor]:
    """Return the worst residual, and the scores that the solutions imply, by float64 torch.func."""
    gradients, task = task.test_gradients().double(), copy.deepcopy(task)
    task.model.double()
    task.train, task.test = (
        tuple(column.double() if column.is_floating_point() else column for column in rows)
        for rows in (task.train, task.test)
    )
    named = {name: value.detach() for name, value in task.model.named_parameters()}
    theta, sizes = (
        torch.cat([v.flatten() for v in named.values()]),
        [v.numel() for v in named.values()],
    )

    def outputs_at(theta: Tensor) -> Tensor:
        parts = zip(named.items(), theta.split(sizes), strict=True)
        return functional_call(task.model, {n: p.view_as(v) for (n, v), p in parts}, task.train[:1])

    torch.backends.mha.set_fastpath_enabled(False)
    with sdpa_kernel(SDPBackend.MATH):
        outputs, pull = vjp(outputs_at, theta)
        push = vjp(pull, outputs)[1]
        curve = vjp(lambda outputs: grad(task.loss)(outputs, task.train[1]), outputs)[1]
        slopes, residuals, scores = task.slopes(), [], []
        for solution, gradient in zip(solutions.double(), gradients, strict=True):
            pushed = push((solution,))[0]
            residual = pull(curve(pushed)[0])[0] + DAMPING * solution - gradient
            residuals.append(float(residual.norm() / gradient.norm()))
            scores.append((pushed * slopes).sum(1))
    torch.backends.mha.set_fastpath_enabled(True)
    return max(residuals), torch.stack(scores)


def influence_of(task: Task) -> Influence:
    return Influence(
        task.model, task.loss, task.train, damping=DAMPING, tolerance=TOLERANCE, progress=False
    )


def run_peer(python: Path, peer: str, name: str, task: Task) -> tuple[float, Tensor, Tensor | None]:
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "task.pt"
        torch.save(task, path)
        options = [f"--threads={torch.get_num_threads()}", f"--batch-rows={BATCH_ROWS[name]}"]
        command = [python, "-m", "benchmarks.influence_peers", peer, path, *options]
        subprocess.run(command, cwd=ROOT, check=True)
        return torch.load(path.with_suffix(".result"))


def measure(name: str, threads: int, peers: list[str], python: Path | None) -> list[list[str]]:
    torch.set_num_threads(threads)
    task = TASKS[name]()
    influence = influence_of(task)
    scores, solutions = influence.scores(task.test), influence.solve(task.test_gradients())
    residual, exact = checked(task, solutions)
    del influence
    # Turn by turn, so that both see the same load.
    turns = [
        (seconds(task.gradient_pass, 3), seconds(lambda: influence_of(task).scores(task.test), 1))
        for _ in range(5)
    ]
    unit, ours = map(min, zip(*turns, strict=True))

    def row(method: str, taken: float, residual: float | None, scores: Tensor) -> list[str]:
        gap = float((scores - exact).norm() / exact.norm())
        figures = f"{taken:.2f}", f"{taken / unit:.0f}", f"{taken / ours:.1f}"
        checks = "none" if residual is None else f"{residual:.1e}", f"{gap:.1e}"
        return [name, str(threads), method, *figures, *checks]

    rows = [row(OURS, ours, residual, scores)]
    for peer in peers if python else []:
        taken, scores, solutions = run_peer(python, peer, name, task)
        residual = None if solutions is None else checked(task, solutions)[0]
        rows.append(row(PEERS[peer], taken, residual, scores))
    return rows


def main() -> None:
    options = parser(__doc__)
    options.add_argument("--peers", type=Path, help="the Python of the peers' environment")
    options.add_argument("--threads", type=int, choices=[1, 2], help="run only those cases")
    arguments = options.parse_args()
    if arguments.write and (arguments.threads or not arguments.peers):
        options.error("--write needs --peers, and all cases")
    run, rows, brief = Run("influence_speed", arguments), [], []
    for name, threads, peers in CASES:
        if arguments.threads in (None, threads):
            key = f"{name}, {threads} threads, {'with' if arguments.peers else 'no'} peers"
            ours, *others = run.case(key, measure, name, threads, peers, arguments.peers)
            exact = [row for row in others if row[6] != "none"]
            rows += [ours, *others]
            brief += [ours, *sorted(exact, key=lambda row: float(row[3]))[:1]]
    header = ["Model", "Threads", "Method", "Seconds", "Passes", "× ours", "Residual", "Score gap"]
    show("influence_speed, every peer", header, rows)
    brief = [[*row[:3], *row[4:7]] for row in (header, *brief)]
    run.table("influence_speed", brief[0], brief[1:])


if __name__ == "__main__":
    main()
