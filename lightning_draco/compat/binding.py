"""Lets one strategy class serve the Trainers of both namespaces."""

from typing import TYPE_CHECKING, Any, cast

from lightning_draco.compat.namespaces import StrategyBase, bind, unpickle_strategy

if TYPE_CHECKING:
    from pytorch_lightning import LightningModule, Trainer


class LateBoundStrategy(StrategyBase):
    """Becomes a ``DDPStrategy`` of a Trainer's namespace when that Trainer hands it an accelerator.

    Args:
        cluster_environment: As for ``DDPStrategy``.
        accelerator: Likewise.
        parallel_devices: Likewise.
        ddp_options: The other arguments that ``DDPStrategy`` will get.
    """

    _binding: tuple[type, str] | None = None

    def __init__(self, cluster_environment: Any, accelerator: Any, parallel_devices: Any, **ddp_options: Any) -> None:
        self._ddp_options = ddp_options
        # The Trainer reads these before it hands over the accelerator.
        self._accelerator = accelerator
        self._precision_plugin = ddp_options.get("precision_plugin")
        self._checkpoint_io = ddp_options.get("checkpoint_io")
        self.parallel_devices = parallel_devices
        self.cluster_environment = cluster_environment

    @property
    def accelerator(self) -> Any:
        """The accelerator, as for any strategy."""
        return self._accelerator

    @accelerator.setter
    def accelerator(self, accelerator: Any) -> None:
        if type(accelerator).__name__ == "MPSAccelerator":
            raise ValueError("DRACO needs several devices, and MPS has one. Pass `Trainer(accelerator='cpu')`.")
        if self._binding is None:
            devices = vars(self).pop("parallel_devices")
            environment = self.cluster_environment
            bind(self, accelerator, parallel_devices=devices, cluster_environment=environment, **self._ddp_options)
        self._accelerator = accelerator

    @property
    def _trainer(self) -> "Trainer":
        return cast("LightningModule", self.lightning_module).trainer

    def __reduce_ex__(self, protocol: Any) -> Any:
        if self._binding is None:
            return super().__reduce_ex__(protocol)
        return unpickle_strategy, self._binding, self.__getstate__()
