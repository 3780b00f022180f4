"""Events as rank 0 writes them."""

import json


def event(step, rank, cause="arithmetic", kind="gradient", **fields):
    """A version 2 event. By default each rank has a host of its own, and three ranks in a row are a group."""
    first = rank - rank % 3
    line = {"version": 2, "step": step, "rank": rank, "host": f"node-{rank}", "kind": kind}
    line |= {"time": "2026-03-01T12:00:00+00:00", "group": [first, first + 1, first + 2], "device": None, "uuid": None}
    line |= {"job": "8812", "cause": cause, "tensor": None, "differing": None, "size": None, "max_difference": None}
    return line | {"advice": None} | fields


def old_event(step, rank):
    return {"version": 1, "step": step, "rank": rank, "host": f"node-{rank}", "kind": "gradient", "time": "2026"}


def lane_event(step, hosts):
    line = event(step, 0, None, "lane", lane=0, ranks=[0, 3], hosts=hosts)
    return line | {"rank": None, "host": None, "group": None}


def text(events):
    return "".join(json.dumps(line) + "\n" for line in events)
