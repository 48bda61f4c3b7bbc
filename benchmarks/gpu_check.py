"""Whether torchlc is right on this GPU, and how fast. It needs no installation, data or network.

python -m benchmarks.gpu_check [--only functions models campaign graphs precision times]
"""

import argparse
import importlib.util
import sys
import time
import warnings
from functools import partial

import torch

import torchlc
from tests.catalogue import MODELS, fit_on, moved
from tests.drawn import draw_bounded_problem, draw_multitask_problem, draw_outcome_problem, draw_problem
from tests.tour import STOPS, visit

from .timing import hardware, print_row, race

TOLERANCE, FLOAT32_TOLERANCE = 1e-7, 1e-4
LAMS = {"ls": 0.2, "huber": 0.2, "logistic": 0.05}


def difference(found, expected):
    """The largest, relative to 1 more than the expected value. NaN must meet NaN."""
    gaps = [
        torch.where(a.isnan() & b.isnan(), 0.0, (a - b).abs() / (1 + b.abs())).nan_to_num(torch.inf).max()
        for a, b in zip(found, expected, strict=True)
    ]
    return float(max(gaps))


def compare(title, names, results_on, device):
    """Prints the largest difference, and returns a line for each name that differs or raises."""
    faults, largest = [], 0.0
    for name in names:
        try:
            gap = difference(results_on(name=name, device=device), results_on(name=name, device="cpu"))
        except Exception as error:
            faults.append(f"{name}: {type(error).__name__}: {error}")
            continue
        is_float32 = name == "modules"
        largest = largest if is_float32 else max(largest, gap)
        if gap > (FLOAT32_TOLERANCE if is_float32 else TOLERANCE):
            faults.append(f"{name}: {gap:.0e} from the CPU")
    print_row(title, "Failed", "Largest difference from the CPU, in float64", header=True)
    print_row(len(names), len(faults), f"{largest:.0e}")
    return faults


def functions(given):
    names = list(STOPS)
    if importlib.util.find_spec("scipy") is None:
        names.remove("splines")
        print("Splines are left out, since they need SciPy.")
    return compare("Groups of public functions", names, visit, given.device)


def models(given):
    return compare("Losses by penalties and options, with gradients", list(MODELS), fit_on, given.device)


def hard_problem(seed):
    if seed % 10 == 5:
        return draw_bounded_problem(seed)
    if seed % 10 == 6:
        return draw_multitask_problem(seed)
    draw = draw_outcome_problem if seed % 5 == 4 else draw_problem
    return draw(seed, is_wide=seed % 101 == 100)


def hard_problem_fault(seed, device):
    """Solutions can tie, so it compares the objectives. The CPU's are those that Clarabel has checked."""
    X, y, lam, model, description = hard_problem(seed)
    expected = torchlc.solve(X, y, lam, **model)
    table = X.to(device, copy=True).requires_grad_()
    fit = torchlc.solve(table, moved(y, device), lam, **{key: moved(v, device) for key, v in model.items()})
    (gradient,) = torch.autograd.grad(fit.objective + fit.coef.square().sum(), table)
    gap = difference([fit.objective.detach().cpu()], [expected.objective])
    tolerance = 1e-6 if X.dtype == torch.float32 else 1e-8
    if not (fit.converged and gradient.isfinite().all() and gap <= tolerance):
        return f"seed {seed}, {description}: residual {float(fit.residual):.0e}, {gap:.0e} from the CPU"
    return None


def campaign(given):
    faults = [fault for seed in range(given.count) if (fault := hard_problem_fault(seed, given.device))]
    print_row("Hard problems of the robustness campaign", given.count, header=True)
    print_row("Not certified, or unlike the CPU", len(faults))
    return faults


def graphs(given):
    """CUDA graphs record the second call, and replay it from the third on."""
    torch.manual_seed(0)
    encoder = torch.nn.Linear(30, 20).to(given.device)
    head = torchlc.LogContrastHead(lam_ratio=0.2, learn_lam=True).to(given.device)
    unrolled = torchlc.UnrolledLogContrast(2).to(given.device)
    parameters = [*encoder.parameters(), *head.parameters()]

    def exact_error(x, y):
        z = encoder(x)
        return (head(z[:, 50:], z[:, :50], y[:, :50]) - y[:, 50:]).square().mean()

    def unrolled_error(x, y):
        return unrolled(encoder(x), y)[0].square().sum()

    def step(error, x, y):
        value = error(x, y)
        gradients = torch.autograd.grad(value, parameters, materialize_grads=True)
        return [tensor.detach().cpu() for tensor in (value, *gradients)]

    faults = []
    print_row('Compiled with mode="reduce-overhead"', "Difference from eager, in float32", header=True)
    for name, error in (("The exact head", exact_error), ("The unrolled layer", unrolled_error)):
        compiled, gap = torch.compile(error, mode="reduce-overhead", fullgraph=True), 0.0
        for _ in range(5):
            x = torch.randn(4, 80, 30, device=given.device)
            y = x[..., 0] + torch.randn(4, 80, device=given.device)
            gap = max(gap, difference(step(compiled, x, y), step(error, x, y)))
        print_row(name, f"{gap:.0e}")
        if gap > FLOAT32_TOLERANCE:
            faults.append(f"{name}, compiled: {gap:.0e} from eager")
    return faults


def precision(given):
    """What TF32 costs the unrolled layer, which its residual does not show."""
    data = torchlc.datasets.simulate()
    X = data.X.to(given.device)
    y = noisy_responses(data, 256).to(given.device)
    exact = torchlc.solve(X, y, 0.2).coef
    layer = torchlc.UnrolledLogContrast(300, 0.2).to(given.device).requires_grad_(False)
    before = torch.get_float32_matmul_precision()
    print_row("300 unrolled iterations", "Error of the coefficients", "Residual", header=True)
    for name, setting in (("float32", "highest"), ("TF32", "high")):
        torch.set_float32_matmul_precision(setting)
        coef, _, residual = layer(X.float(), y.float(), return_residual=True)
        error = (coef - exact).norm(dim=-1) / exact.norm(dim=-1)
        print_row(name, f"{float(error.median()):.0e}", f"{float(residual.median()):.0e}")
    torch.set_float32_matmul_precision(before)
    return []


def noisy_responses(data, count):
    return data.y + torch.randn(count, len(data.y), generator=torch.Generator().manual_seed(0))


def exact_step(X, y, loss):
    X = X.clone().requires_grad_()
    torchlc.solve(X, y, LAMS[loss], loss=loss, on_failure="raise").coef.square().sum().backward()


def unrolled_step(X, y, layer):
    layer(X.float().requires_grad_(), y.float())[0].square().sum().backward()


def times(given):
    has_kernels = importlib.util.find_spec("numba") is not None
    if has_kernels:
        torchlc.compile_kernels()
    engine = "kernels" if has_kernels else "torch engine"
    cpu = f"CPU, {engine} on {torch.get_num_threads()} threads, ms"
    columns = (cpu, "GPU, ms", "Ratio", "GPU, 40 unrolled iterations in float32, ms")
    print_row("Fits of 100 by 60, with backward", *columns, header=True)
    data = torchlc.datasets.simulate()
    for loss, lam in LAMS.items():
        layer = torchlc.UnrolledLogContrast(40, lam, loss).to(given.device)
        for size in given.sizes:
            y = noisy_responses(data, size)
            y = y > y.median() if loss == "logistic" else y
            there = (data.X.to(given.device), y.to(given.device))
            jobs = [partial(exact_step, data.X, y, loss), partial(exact_step, *there, loss)]
            jobs.append(partial(unrolled_step, *there, layer))
            on_cpu, on_gpu, unrolled = (spent for spent, _ in race(jobs, seconds=0.5))
            cells = (f"{on_cpu:,.0f}", f"{on_gpu:,.0f}", f"{on_cpu / on_gpu:.2f}", f"{unrolled:,.0f}")
            print_row(f"{size:,}, {loss}", *cells)
    return []


CHECKS = {check.__name__: check for check in (functions, models, campaign, graphs, precision, times)}


def main(arguments=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--device", default="cuda")
    parser.add_argument("--only", nargs="+", choices=CHECKS, default=list(CHECKS))
    parser.add_argument("--count", type=int, default=120, help="of the hard problems")
    parser.add_argument("--sizes", type=int, nargs="*", default=[100, 1000, 10_000, 100_000])
    given = parser.parse_args(arguments)
    if given.device.startswith("cuda") and not torch.cuda.is_available():
        sys.exit("This torch sees no GPU. Install a build of torch for CUDA.")
    print(hardware(given.device))
    faults = []
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", torchlc.DataWarning)
        for name in given.only:
            print()
            start = time.perf_counter()
            faults += CHECKS[name](given)
            print(f"{name}: {time.perf_counter() - start:.0f} s", file=sys.stderr, flush=True)
    if faults:
        sys.exit("\n".join(["These failed. Please report them, with this output.", *faults]))


if __name__ == "__main__":
    main()
