"""torchlc beside cvxpylayers and c-lasso, in one process and in float64.

python -m benchmarks.peers [--device cuda] [--only fit subsamples] [--plot FILE]
"""

import argparse
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

import torchlc
from tests import oracle

from .rivals import Layer, classo_fit, cvxpy_layers, with_gradients
from .timing import hardware, print_row, race

WORK = {
    "layer": "One fit, forward and backward",
    "batch": "100 problems, each its own X, forward and backward",
    "subsamples": "100 half-subsamples, forward",
    "fit": "One fit, forward",
    "path": "40-value path",
    "wide": "500 by 5,000",
    "pairs": "Loss and penalty",
}
_CHECKED_MEMBERS = 5
# Moreau 0.4.1 is further off than this where second-order cones differ in size, as with groups.
_WRONG = 0.01


@dataclass
class Contest:
    """Jobs that return coefficients, or coefficients and gradients; and what they should return."""

    label: str
    ours: Callable[[], Any]
    peers: dict[str, Callable[[], Any]]
    members: list[int]
    truth: np.ndarray
    gradient_error: Callable[[list[Tensor]], float] | None = None


def clarabel(X: Tensor, y: Tensor, lam: Any, **model: Any) -> tuple[list[int], np.ndarray]:
    """Clarabel's coefficients for a few members, spread over the batch."""
    count = max(len(X) if X.ndim == 3 else 1, np.size(lam))
    members = sorted(set(np.linspace(0, count - 1, _CHECKED_MEMBERS).astype(int).tolist()))
    X, y, lam = X.expand(count, -1, -1), y.expand(count, -1), np.broadcast_to(lam, count)
    return members, np.array(
        [oracle.Model(X[i], y[i], lam[i], intercept=False, **model).solve().coef for i in members]
    )


def against_differences(
    layer: Layer, inputs: tuple[Tensor, ...], varied: list[int]
) -> Callable[[list[Tensor]], float]:
    """The worst relative error along one random direction in each input, against central differences."""
    generator, checks = torch.Generator().manual_seed(0), []
    for index in varied:
        direction = torch.randn(inputs[index].shape, generator=generator, dtype=torch.float64).to(
            inputs[0].device
        )
        moved = (
            [t + sign * 1e-7 * direction if i == index else t for i, t in enumerate(inputs)]
            for sign in (1, -1)
        )
        above, below = (layer(*arguments).square().sum() for arguments in moved)
        checks.append((index, direction, (above - below) / 2e-7))
    return lambda found: max(abs(float((found[i].to(d) * d).sum() / slope) - 1) for i, d, slope in checks)


def differentiable(
    label: str, X: Tensor, y: Tensor, lam: float, device: str, loss: str, penalty: Any = None
) -> Contest:
    model = {"loss": loss, "penalty": penalty or "l1"}
    is_regression = loss in ("ls", "huber")

    def ours(X: Tensor, y: Tensor, lam: Tensor) -> Tensor:
        return torchlc.solve(X, y, lam, intercept=False, **model).coef

    def signed(layer: Layer) -> Layer:
        return (
            layer if is_regression else lambda X, y, lam: layer(X * (2 * y.detach() - 1)[..., None], y, lam)
        )

    inputs = (X, y, torch.tensor(lam, dtype=torch.float64))
    moved = tuple(tensor.to(device) for tensor in inputs)
    layers = cvxpy_layers(*X.shape[-2:], loss, penalty)
    return Contest(
        label,
        partial(with_gradients, ours, *moved),
        {name: partial(with_gradients, signed(layer), *inputs) for name, layer in layers.items()},
        *clarabel(X, y, lam, **model),
        against_differences(ours, moved, [0, 1, 2] if is_regression else [0, 2]),
    )


def forward(
    label: str, X: Tensor, y: Tensor, lam: Any, device: str, loss: str, rows: Tensor | None = None
) -> Contest:
    data = {
        "X": X.to(device),
        "y": y.to(device),
        "lam": torch.as_tensor(lam, dtype=torch.float64, device=device),
    }
    if rows is not None:
        data["sample_weight"] = X.new_zeros(len(rows), len(y)).scatter_(1, rows, 1.0).to(device)
        X, y = X[rows], y[rows]
    tables = list(zip(X.reshape(-1, *X.shape[-2:]).numpy(), y.reshape(-1, y.shape[-1]).numpy(), strict=True))
    return Contest(
        label,
        lambda: torchlc.solve(**data, loss=loss, intercept=False).coef.cpu(),
        {"c-lasso": lambda: np.array([classo_fit(*table, lam, loss) for table in tables])},
        *clarabel(X, y, lam, loss=loss),
    )


def centred(data: Any) -> tuple[Tensor, Tensor]:
    return data.X - data.X.mean(0), data.y - data.y.mean()


def contests(work: str, device: str) -> Iterator[Contest]:
    studies = {"COMBO": torchlc.datasets.load_combo(), "soil": torchlc.datasets.load_soil()}
    if work == "pairs":
        yield from pairs(studies["COMBO"], device)
        return
    if work == "wide":
        studies = {"simulated": torchlc.datasets.simulate(500, 5000, 40, depth=500_000, outlier_share=0)}
    for name, data in studies.items():
        X, y = centred(data)
        n, p = X.shape
        rows = torch.rand(100, n, generator=torch.Generator().manual_seed(0)).argsort(-1)[:, : n // 2]
        whole, half = torchlc.theoretical_lambda(n, p), torchlc.theoretical_lambda(n // 2, p)
        for loss in ("ls", "huber"):
            label = f"{name}, {loss}"
            if work == "layer":
                yield differentiable(label, X, y, whole, device, loss)
            elif work == "batch":
                yield differentiable(label, X[rows], y[rows], half, device, loss)
            elif work == "subsamples":
                yield forward(label, X, y, half, device, loss, rows)
            else:
                lam = np.geomspace(0.6989, 0.0069, 40) if work == "path" else whole
                yield forward(label, X, y, lam, device, loss)


def pairs(data: torchlc.datasets.Dataset, device: str) -> Iterator[Contest]:
    X, y = centred(data)
    groups = torchlc.GroupL2([lineage[4] for lineage in data.taxonomy])
    tree = torchlc.Tree.from_taxonomy(data.taxonomy)
    penalties = {
        "L1": None,
        "tree": tree.penalty(0.5),
        "group": groups,
        "overlapping": torchlc.GroupL2.overlapping(
            [row.nonzero()[:, 0] for row in tree.operator[~tree.is_leaf]], X.shape[1]
        ),
        "ridge": torchlc.Ridge(),
        "elastic net": torchlc.L1() + 0.5 * torchlc.Ridge(),
        "sparse group": 0.5 * torchlc.L1() + 0.5 * groups,
    }
    for loss in oracle.LOSSES:
        response = y if loss in ("ls", "huber") else (y > y.median()).double()
        for name, penalty in penalties.items():
            top = torchlc.lambda_max(
                X,
                response,
                loss=loss,
                penalty=torchlc.L1() if name in ("L1", "ridge") else penalty,
                intercept=False,
            )
            yield differentiable(f"{loss}, {name}", X, response, 0.3 * float(top), device, loss, penalty)


def solution_error(contest: Contest, result: Any) -> float:
    if result is None:
        return np.inf
    coef = result[0] if contest.gradient_error else result
    found = np.asarray(coef).reshape(-1, contest.truth.shape[-1])[contest.members]
    return np.abs(found - contest.truth).max()


def errors(contest: Contest, result: Any) -> str:
    if result is None:
        return "stopped unfinished"
    solution = f"{solution_error(contest, result):.0e}"
    return f"{solution}, {contest.gradient_error(result[1]):.0e}" if contest.gradient_error else solution


def run(contest: Contest) -> float:
    """Print the row against the fastest peer that finds the solution, and return its ratio."""
    (ours, result), *others = race([contest.ours, *contest.peers.values()])
    ranked = sorted(zip(others, contest.peers, strict=True), key=lambda entry: entry[0][0])
    right = [entry for entry in ranked if solution_error(contest, entry[0][1]) < _WRONG]
    (theirs, peer_result), name = (right or ranked)[0]
    (least, wrong_result), fastest = ranked[0]
    if fastest != name:
        name += f" ({fastest}: {least:,.1f} ms, but {solution_error(contest, wrong_result):.1g} off)"
    cells = (f"{ours:,.1f}", name, f"{theirs:,.1f}", f"{theirs / ours:,.{1 + (theirs < ours)}f}")
    print_row(contest.label, *cells, errors(contest, result), errors(contest, peer_result))
    return theirs / ours


def plot(ratios: dict[str, float], file: str) -> None:
    import matplotlib.pyplot as plt

    _, ax = plt.subplots(figsize=(8, 1 + 0.24 * len(ratios)), layout="constrained")
    values = np.array(list(ratios.values()))
    bars = ax.barh(list(ratios), values - 1, left=1, color=np.where(values > 1, "C0", "C3"))
    ax.bar_label(bars, [f"{value:.{1 + (value < 1)}f}x" for value in values.tolist()], padding=3, fontsize=8)
    ax.set(xscale="log", xlabel="Peer's time over torchlc's", xlim=(values.min() / 4, 3 * values.max()))
    ax.tick_params(axis="y", labelsize=8)
    ax.invert_yaxis()
    plt.savefig(file, dpi=110)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--device", default="cpu", help="for torchlc; the peers always run on the CPU")
    parser.add_argument("--only", nargs="+", choices=WORK, default=list(WORK))
    parser.add_argument("--plot", help="save the ratios as a picture")
    arguments = parser.parse_args()
    torchlc.compile_kernels()
    print(hardware(arguments.device))
    ratios = {}
    for work in arguments.only:
        print()
        print_row(
            WORK[work],
            f"torchlc on {arguments.device}, ms",
            "Peer",
            "Peer on cpu, ms",
            "Ratio",
            "torchlc's errors",
            "Peer's errors",
            header=True,
        )
        for contest in contests(work, arguments.device):
            ratio = run(contest)
            if work != "pairs":
                ratios[f"{WORK[work]}: {contest.label}"] = ratio
    if arguments.plot:
        plot(ratios, arguments.plot)


if __name__ == "__main__":
    main()
