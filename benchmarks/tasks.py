"""The benchmark's tasks and splits, and a cache for what takes long on them."""

import json
import os
import re
import time
import warnings
from concurrent.futures import ProcessPoolExecutor
from functools import cache
from itertools import combinations
from multiprocessing import get_context
from pathlib import Path

import numpy as np
import pandas as pd
import threadpoolctl
import torch
from sklearn.metrics import roc_auc_score
from sklearn.model_selection import StratifiedShuffleSplit

import torchlc

TASKS = [name[:2] for name in torchlc.datasets.BENCHMARK_TASKS]
# A task's digit names its source. But 5a and 5b are biopsies of the study of 1a (Gevers et al. 2014).
SOURCE_OF = {task: task[0].replace("5", "1") for task in TASKS}
SOURCES = sorted(set(SOURCE_OF.values()))
CACHE = Path("output/accuracy")
load = cache(torchlc.datasets.load_benchmark)


def shared_samples():
    """The count of samples that two tasks share, for each pair that has any."""

    def ids(task):
        file = next(Path(os.environ["TORCHLC_DATA"], "DeepCoDA").glob(f"{task}-*-x.csv"))
        names = pd.read_csv(file, usecols=[0]).iloc[:, 0].astype(str)
        # Archives put numbers of their own before and behind an id, and a letter behind a repeat.
        return {re.sub(r"^\d+\.|\.\d{6,}$|\.[ab]$", "", name) for name in names}

    known = {task: ids(task) for task in TASKS}
    pairs = {pair: len(known[pair[0]] & known[pair[1]]) for pair in combinations(TASKS, 2)}
    return {pair: count for pair, count in pairs.items() if count}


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
