"""Where Lightning and torchmetrics sync a metric."""

import inspect
import sys
from functools import partial
from pathlib import Path
from unittest import mock

import torchmetrics

from tests.compat import machinery
from tests.compat.machinery import same
from tests.compat.stock import process_group

contract = partial(machinery.contract, "compat/metrics.py")

GATHER, RESULTS = "torchmetrics.gather_all_tensors", "trainer.connectors.logger_connector.result:_ResultCollection"


@contract(unspied=("_ResultCollection.update_metrics", "_ResultCollection._get_cache"), lookups=(RESULTS,))
def logged_values(stock):
    """`self.log` syncs a step's value inside `update_metrics(key, value, batch_size)`, and an epoch's total and then
    its count inside the static `_get_cache(total, on_step)`. A total's `meta` has its names."""
    results, events = stock.find(RESULTS), [[]]
    update, get_cache = results.update_metrics, results._get_cache

    def inside(total, action, *args):
        events.append([total.meta.name, total.meta.forked_name(on_step=False), total.meta.sync.should])
        return action(*args)

    def validation_step(module, batch, batch_idx):
        module.log("score", 3.0, sync_dist=True, on_step=True, on_epoch=True, batch_size=2)

    trainer = stock.trainer(strategy="ddp", limit_val_batches=1)
    trainer.strategy.reduce = lambda tensor, **_: events[-1].append(tensor.item()) or tensor
    with (
        process_group(),
        mock.patch.object(results, "update_metrics", lambda own, key, *args: inside(own[key], update, own, key, *args)),
        mock.patch.object(results, "_get_cache", staticmethod(lambda *args: inside(args[0], get_cache, *args))),
    ):
        trainer.validate(stock.module(validation_step=validation_step), verbose=False)
    names = ["score", "score_epoch", True]
    same("what was synced, and inside what", [each for each in events if each[3:]], [[*names, 3], [*names, 6, 2]])


@contract(unspied=("Metric._sync_dist",), package="torchmetrics")
def metric_sync(stock):
    """A metric gathers its states inside `_sync_dist(gather, process_group=...)`, with the default of the moment."""
    metric, calls = torchmetrics.SumMetric(), []
    metric.update(3.0)
    with (
        process_group(),
        mock.patch.object(torchmetrics.metric, "gather_all_tensors", "ours"),
        mock.patch.object(torchmetrics.Metric, "_sync_dist", lambda *args, **kwargs: calls.append((args[1:], kwargs))),
    ):
        metric.compute()
    same("its calls", calls, [(("ours",), {"process_group": None})])


@contract(patches=(GATHER,), package="torchmetrics")
def metric_states(stock):
    """A metric, whenever it was made, syncs by `torchmetrics.metric.gather_all_tensors(state, group=...)` alone."""
    metric, calls = torchmetrics.SumMetric(), []
    metric.update(3.0)

    def gather(*args, **kwargs):
        calls.append((len(args), kwargs))
        return [args[0], args[0]]

    same("the signature", [*inspect.signature(torchmetrics.metric.gather_all_tensors).parameters], ["result", "group"])
    with process_group(), mock.patch.object(torchmetrics.metric, "gather_all_tensors", gather):
        same("the sum of two gathered threes", metric.compute().item(), 6)
    same("(positional, keywords) of its calls", calls, [(1, {"group": None})])


@contract(patches=("MeanAveragePrecision._gather_tuple_list",), package="torchmetrics")
def metric_masks(stock):
    """`MeanAveragePrecision`, which comes in with torchmetrics, gathers masks by the static method
    `_gather_tuple_list(masks, process_group)`: each rank's first image, then each one's second."""
    module = sys.modules["torchmetrics.detection.mean_ap"]
    kind = module.MeanAveragePrecision
    same("the kind of method", type(vars(kind)["_gather_tuple_list"]), staticmethod)
    same("the signature", [*inspect.signature(kind._gather_tuple_list).parameters], ["list_to_gather", "process_group"])

    def all_gather_object(results, masks, group):
        results[:] = [masks, ["c", "d"]]

    # Its constructor wants pycocotools, which syncing doesn't.
    metric = kind.__new__(kind)
    torchmetrics.Metric.__init__(metric)
    metric.iou_type, metric.detection_mask, metric.groundtruth_mask = ("segm",), ["a", "b"], ["e", "f"]
    with mock.patch.object(module, "dist", get_world_size=lambda group: 2, all_gather_object=all_gather_object):
        same("the order of two ranks' masks", kind._gather_tuple_list(["a", "b"]), ["a", "c", "b", "d"])
    with mock.patch.object(kind, "_gather_tuple_list", staticmethod(lambda masks, process_group=None: 2 * masks)):
        metric.sync(distributed_available=lambda: True)
    same("the masks after we double them", metric.detection_mask + metric.groundtruth_mask, [*"ababefef"])


@contract(package="torchmetrics")
def no_other_metric_gathers(stock):
    """No other part of torchmetrics gathers from the ranks by itself."""
    root = Path(torchmetrics.__file__).parent
    found = sorted(
        path.relative_to(root).as_posix()
        for path in root.rglob("*.py")
        if any(call in path.read_bytes() for call in (b"all_gather(", b"all_gather_object(", b"gather_all_tensors("))
    )
    # `_mean_ap.py` is an old version that torchmetrics neither exports nor imports.
    same(
        "the list of files that gather",
        found,
        ["detection/_mean_ap.py", "detection/mean_ap.py", "utilities/distributed.py"],
    )
