"""What each process runs in test_distributed.py; with no group, the same work in one process."""

import gc
import sys

import torch
import torch.distributed as dist

# DDP would import this later, when its default arguments would hold the process group for good.
import torch.distributed.nn

import torchlc

from .problems import normal, small


def work(group):
    X, y = small(40)
    head = torchlc.LogContrastHead(lam=0.3, learn_lam=True)
    model = head if group is None else torch.nn.parallel.DistributedDataParallel(head)
    responses = y + normal(4, 40)
    own = responses if group is None else responses.chunk(2)[dist.get_rank()]
    optimiser = torch.optim.SGD(model.parameters(), 0.05)
    for _ in range(5):
        optimiser.zero_grad()
        (model(X[25:], X[:25], own[:, :25]) - own[:, 25:]).square().mean().backward()
        optimiser.step()
    try:
        # Only the last lambda, which one process holds, meets separable classes.
        torchlc.cross_validate(X, X[:, 0] > X[:, 1], [0.1, 0.0], 2, loss="logistic", process_group=group)
    except ValueError as error:
        message = str(error)
    return {
        "lam": head.layer.lam.detach(),
        "frequency": torchlc.stability_selection(X, y, 31, loss="huber", process_group=group).frequency,
        "fewer tasks than processes": torchlc.stability_selection(X, y, 1, process_group=group).frequency,
        "interval": torchlc.jackknife(X, y, process_group=group).interval(X)[1],
        "error": torchlc.cross_validate(X, y, n_lams=7, process_group=group).error,
        "outcomes": torchlc.cross_validate(X, responses[:3], n_lams=4, process_group=group).error,
        "raised": "separates" in message,
    }


if __name__ == "__main__":
    dist.init_process_group("gloo")
    torch.save(work(dist.group.WORLD), f"{sys.argv[1]}/{dist.get_rank()}.pt")
    # The group must end here: a thread of Gloo that frees a tensor while Python exits aborts the process.
    gc.collect()
    dist.destroy_process_group()
