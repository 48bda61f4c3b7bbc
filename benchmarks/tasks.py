"""The benchmark's tasks and splits, and a cache for what takes long on them."""

import json
import time
import warnings
from concurrent.futures import ProcessPoolExecutor
from functools import cache
from multiprocessing import get_context
from pathlib import Path

import numpy as np
import threadpoolctl
import torch
from sklearn.metrics import roc_auc_score
from sklearn.model_selection import StratifiedShuffleSplit

import torchlc

TASKS = [name[:2] for name in torchlc.datasets.BENCHMARK_TASKS]
SOURCES = sorted({task[0] for task in TASKS})
CACHE = Path("output/accuracy")
load = cache(torchlc.datasets.load_benchmark)


def splits(task, count=20, seed=0):
    y = load(task).y.numpy()
    return list(StratifiedShuffleSplit(count, test_size=0.2, random_state=seed).split(y, y))


def score(method, X, y, train, test):
    """The AUC in percent, the share of parts in percent, and the seconds. `method` returns a scorer and
    which parts it uses."""
    start = time.process_time()
    scorer, is_used = method(X[train], y[train])
    seconds = time.process_time() - start
    return 100 * roc_auc_score(y[test], scorer(X[test])), 100 * float(np.mean(is_used)), seconds


def cached(name, compute):
    file = CACHE / f"{name}.json"
    if not file.exists():
        result = json.dumps(compute())
        CACHE.mkdir(parents=True, exist_ok=True)
        file.write_text(result)
    return json.loads(file.read_text())


def start_worker():
    torch.set_num_threads(1)
    threadpoolctl.threadpool_limits(1)
    warnings.simplefilter("ignore", FutureWarning)
    warnings.simplefilter("ignore", torchlc.DataWarning)


def in_parallel(function, jobs, workers):
    with ProcessPoolExecutor(workers, get_context("spawn"), start_worker) as pool:
        return list(pool.map(function, *zip(*jobs, strict=True)))
