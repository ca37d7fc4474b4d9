"""Whether scores foretell retraining and find flipped labels, beside kronfluence, on digits."""

from collections.abc import Callable
from functools import partial

import numpy as np
import torch
from scipy.stats import spearmanr
from sklearn.metrics import roc_auc_score
from torch import Tensor, nn

from benchmarks.influence_ekfac import Ekfac
from benchmarks.influence_models import cached, digits, mlp, small_cnn, train
from benchmarks.influence_tasks import Task, seconds
from benchmarks.report import Run, parser
from torch_eoplus.influence import Influence

MODELS: dict[str, Callable[[], nn.Module]] = {"MLP": partial(mlp, 64, 40, 10), "CNN": small_cnn}
DAMPINGS = (1e-5, 1e-4, 1e-3, 1e-2, 1e-1, 1)
RETRAININGS, TEST_ROWS, EPOCHS = 50, 100, 10
FLIPPED_DAMPING, FLIPPED_DRAWS = 0.01, 3


def margin(logits: Tensor, labels: Tensor) -> Tensor:
    """The log odds of the right class."""
    others = logits.scatter(1, labels[:, None], -torch.inf)
    return logits.gather(1, labels[:, None])[:, 0] - others.logsumexp(1)


def trained(name: str, rows: tuple[Tensor, Tensor], epochs: int) -> nn.Module:
    """Start from the same weights each time, so that the rows make the difference."""
    torch.manual_seed(0)
    return train(MODELS[name](), rows, epochs, rate=0.01)


def retrainings(name: str, task: Task) -> tuple[Tensor, Tensor]:
    """Return random halves, shape (retrainings, rows), and the test margins after each."""
    generator, count = torch.Generator().manual_seed(1), len(task.train[0])
    halves = torch.rand(RETRAININGS, count, generator=generator).argsort(1) < count // 2
    models = (trained(name, (task.train[0][h], task.train[1][h]), 2 * EPOCHS) for h in halves)
    margins = [margin(model(task.test[0]), task.test[1]).detach() for model in models]
    return halves, torch.stack(margins)


def datamodeling(name: str) -> list[str]:
    rows, (x, y) = digits()
    task = Task(
        trained(name, rows, EPOCHS), nn.CrossEntropyLoss(), rows, (x[:TEST_ROWS], y[:TEST_ROWS])
    )
    halves, margins = cached(f"{name}, retrained", partial(retrainings, name, task))

    def best(scores_at: Callable[[float], Tensor]) -> str:
        # A score is the rise from dropping a row, so keeping the row counts against it.
        predictions = [-scores_at(damping) @ halves.float().T for damping in DAMPINGS]
        pairs = (zip(predicted, margins.T, strict=True) for predicted in predictions)
        found = np.array([[spearmanr(*pair)[0] for pair in one] for one in pairs])
        top = found.mean(1).argmax()
        error = found[top].std(ddof=1) / TEST_ROWS**0.5
        return f"{found[top].mean():.3f} ± {error:.3f} at {DAMPINGS[top]:g}"

    def ours(solver: str, damping: float) -> Tensor:
        options = {"solver": solver, "damping": damping, "measurement": margin, "check": False}
        return Influence(task.model, task.loss, rows, **options).scores(task.test)

    with Ekfac(task, 250, margin) as peer:
        theirs = best(peer.scores)
    return [name, best(partial(ours, "approximate")), theirs, best(exact_scores(task))]


def exact_scores(task: Task) -> Callable[[float], Tensor]:
    """Form the curvature once for all dampings, which is quicker than solving for each."""
    influence = Influence(task.model, task.loss, task.train)
    gradients = torch.cat(list(influence.gradients()))
    matrix = influence.curvature_product(torch.eye(gradients.shape[1])).double()
    parameters, tests = list(task.model.parameters()), []
    for image, label in zip(*task.test, strict=True):
        parts = torch.autograd.grad(margin(task.model(image[None]), label[None]), parameters)
        tests.append(nn.utils.parameters_to_vector(parts).double())

    def scores_at(damping: float) -> Tensor:
        root = torch.linalg.cholesky(matrix + damping * torch.eye(len(matrix)))
        return (gradients @ torch.cholesky_solve(torch.stack(tests).T, root).float()).T

    return scores_at


def flipped(seed: int) -> dict[str, tuple[float, float]]:
    """Return each method's area under the curve and seconds, for a tenth of the labels flipped."""
    (x, truth), test = digits()
    torch.manual_seed(seed)
    wrong = torch.randperm(len(truth)) < len(truth) // 10
    rows = x, torch.where(wrong, (truth + torch.randint_like(truth, 1, 10)) % 10, truth)
    task = Task(train(mlp(64, 256, 256, 10), rows, 40), nn.CrossEntropyLoss(), rows, test)

    def ours(**options: object) -> Tensor:
        options |= {"solver": "approximate", "damping": FLIPPED_DAMPING}
        return Influence(task.model, task.loss, rows, **options).self_influence()

    def theirs(batch_rows: int) -> Tensor:
        with Ekfac(task, batch_rows) as peer:
            return peer.self_influence(FLIPPED_DAMPING)

    def judged(method: Callable[[], Tensor]) -> tuple[float, float]:
        results: list[Tensor] = []
        taken = seconds(lambda: results.append(method()), 1)
        return float(roc_auc_score(wrong, results[0])), taken

    return {
        "Default": judged(ours),
        "`effort=0.2`": judged(partial(ours, effort=0.2)),
        "kronfluence": min(
            (judged(partial(theirs, size)) for size in (25, 100)), key=lambda r: r[1]
        ),
    }


def main() -> None:
    run = Run("influence_usefulness", parser(__doc__).parse_args())
    torch.set_num_threads(1)
    rows = [run.case(name, datamodeling, name) for name in MODELS]
    run.table("influence_datamodeling", ["Model", "Approximate", "kronfluence", "Exact"], rows)
    draws = [run.case(f"flipped {seed}", flipped, seed) for seed in range(FLIPPED_DRAWS)]
    found = {method: np.array([draw[method] for draw in draws]) for method in draws[0]}
    rows = [
        [
            method,
            f"{own[:, 0].mean():.3f} ± {own[:, 0].std(ddof=1) / len(own) ** 0.5:.3f}",
            f"{own[:, 1].sum() / found['kronfluence'][:, 1].sum():.2f}",
        ]
        for method, own in found.items()
    ]
    run.table("influence_flipped", ["Method", "Area under the curve", "Time, × kronfluence"], rows)


if __name__ == "__main__":
    main()
