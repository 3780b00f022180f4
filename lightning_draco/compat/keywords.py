"""The keywords of ``DDPStrategy``, and those that it passes on to ``DistributedDataParallel``."""

import inspect
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, fields
from difflib import get_close_matches
from numbers import Real
from typing import Any, TypeVar

from lightning_draco.settings import BUCKET_BYTES

F = TypeVar("F", bound=Callable[..., None])

_HOOK = "A communication hook replaces DDP's all-reduce, so its gradients would go past the vote. Remove it."
_GROUP = "DRACO makes its own groups out of all ranks. Remove it, and choose the ranks with `Trainer(devices=...)`."


def _refused(why: str) -> Any:
    return field(default=None, metadata={"refusal": why})


@dataclass(frozen=True, kw_only=True)
class DdpKeywords:
    """Those that ``DracoStrategy`` doesn't name itself, with DDP's defaults."""

    # Honoured.
    accelerator: Any = None
    parallel_devices: Any = None
    checkpoint_io: Any = None
    precision_plugin: Any = None
    broadcast_buffers: bool | None = None
    forward_sync_buffers: bool | None = None
    init_sync: bool = True
    bucket_cap_mb: float | None = None

    # These tune when and how DDP's reducer sends gradients, or do nothing with one device in a process.
    find_unused_parameters: bool = False
    static_graph: bool = False
    gradient_as_bucket_view: bool = False
    bucket_cap_mb_list: list[int] | None = None
    batched_grad_copy: bool = False
    skip_all_reduce_unused_params: bool = False
    delay_all_reduce_named_params: Any = None
    param_to_hook_all_reduce: Any = None
    check_reduction: bool = False
    output_device: Any = None
    dim: int = 0

    ddp_comm_hook: Any = _refused(_HOOK)
    ddp_comm_state: Any = _refused(_HOOK)
    ddp_comm_wrapper: Any = _refused(_HOOK)
    model_averaging_period: int | None = _refused(
        "Post-local SGD lets the ranks' weights part, and averages them past the vote. Remove it; to communicate less"
        " often, use `Trainer(accumulate_grad_batches=...)`."
    )
    process_group: Any = _refused(_GROUP)
    device_mesh: Any = _refused(_GROUP)
    device_ids: Any = _refused("Lightning gives each rank its device. Use `Trainer(devices=...)` instead.")
    mixed_precision: Any = _refused("The casts are made by DDP's wrapper. Use `Trainer(precision=...)` instead.")

    def __post_init__(self) -> None:
        for name in ("broadcast_buffers", "forward_sync_buffers", "init_sync"):
            if (value := getattr(self, name)) not in (None, True, False):
                raise TypeError(f"`{name}` must be `True` or `False`, but is {value!r}.")
        cap = self.bucket_cap_mb
        if not isinstance(cap, Real | None) or not (cap or 0) >= 0:
            raise ValueError(f"`bucket_cap_mb` must be a number of MiB, such as 25, but is {cap!r}.")
        problems = [
            f"`DracoStrategy` can't honour `{each.name}`. {each.metadata['refusal']}"
            for each in fields(self)
            if "refusal" in each.metadata and getattr(self, each.name) is not None
        ]
        if problems:
            raise ValueError("\n".join(problems))

    @property
    def parts(self) -> dict[str, Any]:
        """What any Lightning strategy may be given in place of the Trainer."""
        names = ("accelerator", "parallel_devices", "checkpoint_io", "precision_plugin")
        return {name: getattr(self, name) for name in names}

    @property
    def bucket_bytes(self) -> int:
        """The most that one bucket of gradients holds."""
        cap = self.bucket_cap_mb
        return BUCKET_BYTES if cap is None else int(min(float(cap), 1 << 20) * (1 << 20))

    @property
    def syncs_buffers(self) -> bool:
        """Whether all ranks take shard 0's buffers before each batch. The newer keyword wins, as in torch."""
        chosen = self.broadcast_buffers if self.forward_sync_buffers is None else self.forward_sync_buffers
        return chosen is None or bool(chosen)

    @property
    def syncs_initial_buffers(self) -> bool:
        """Whether a fit starts from rank 0's buffers."""
        return self.syncs_buffers or (bool(self.init_sync) and self.forward_sync_buffers is not None)


def read_keywords(keywords: Mapping[str, Any], constructor: Callable[..., None]) -> DdpKeywords:
    """Check the ``keywords`` that ``constructor`` has collected. For a typo, suggest the nearest that it takes."""
    known = [name for name in inspect.signature(constructor).parameters if name != "self"]
    for name in keywords:
        if name not in known:
            nearest = get_close_matches(name, known, n=1)
            hint = f" Did you mean {nearest[0]!r}?" if nearest else ""
            raise TypeError(f"`DracoStrategy` got an unexpected keyword argument {name!r}.{hint}")
    return DdpKeywords(**keywords)


def takes_ddp_keywords(constructor: F) -> F:
    """Spell out the ``**`` parameter in the signature, which LightningCLI and ``help`` read."""
    signature = inspect.signature(constructor)
    named = [each for each in signature.parameters.values() if each.kind is not each.VAR_KEYWORD]
    spelled_out = [*named, *inspect.signature(DdpKeywords).parameters.values()]
    constructor.__signature__ = signature.replace(parameters=spelled_out)  # type: ignore[attr-defined]
    return constructor
