"""Tells a time or a memory reading by its name.

Two replicas may get the same reading by chance, or always if it is rank 0 that uses more memory. Nothing in the values
tells the third from a liar.
"""

import re
from functools import lru_cache

_READING = re.compile(
    "time|timing|s|secs?|seconds?|ms|speed|elapsed|duration|latency|throughput|fps"
    "|mem|memory|ram|vram|rss|maxrss|[kmg]i?b|allocated|reserved|util|utilization|percent"
)
_QUALIFIER = re.compile("per|step|epoch|batch|iter|max|min|mean|avg|peak|total|used|usage")
_RESULT = re.compile("loss|acc|accuracy|err|error|mae|r?mse|score")


@lru_cache(maxsize=4096)
def names_a_reading(text: str) -> bool:
    """Whether a metric's name, or a name in a line of code, ends in such a word: ``step_time``, but not ``time_ce``."""
    spaced = re.sub("(?<=[a-z])(?=[A-Z])", "_", text).lower()
    names = [re.findall("[a-z]+", name) for name in re.findall(r"[\w-]{2,}", spaced)]
    if any(_RESULT.fullmatch(word) for words in names for word in words):
        return False
    ends = (next((word for word in reversed(words) if not _QUALIFIER.fullmatch(word)), "") for words in names)
    return any(map(_READING.fullmatch, ends))
