"""Launches that can't work, refused with their own cause before a later check can name another."""

from typing import TYPE_CHECKING

from lightning_draco.compat.namespaces import lookup

if TYPE_CHECKING:
    from pytorch_lightning.strategies import DDPStrategy


def check_slurm_tasks(strategy: "DDPStrategy") -> None:
    """Under SLURM Lightning starts no ranks itself, so the job has as many as SLURM has started tasks."""
    is_slurm = isinstance(
        strategy.cluster_environment, lookup(strategy.accelerator, "plugins.environments:SLURMEnvironment")
    )
    tasks, nodes, devices = strategy.world_size, strategy.num_nodes, strategy.num_processes
    if is_slurm and tasks < nodes * devices:
        raise ValueError(
            f"SLURM started {tasks} task{'s' * (tasks != 1)}, but `Trainer(devices={devices}, num_nodes={nodes})` needs"
            f" {nodes * devices}: under SLURM, each rank is a task. Submit the job with `--nodes={nodes}"
            f" --ntasks-per-node={devices}`, and start the script with `srun`. To have one task start all the ranks of"
            " its node, pass `Trainer(plugins=LightningEnvironment())`."
        )


def check_notebook(strategy: "DDPStrategy") -> None:
    """Lightning's own error would advise a strategy that has no defence."""
    connector = lookup(strategy.accelerator, "trainer.connectors:accelerator_connector")
    if connector._IS_INTERACTIVE and strategy.launcher and not strategy.launcher.is_interactive_compatible:
        raise lookup(strategy.accelerator, "utilities.exceptions:MisconfigurationException")(
            "In a notebook or another interactive session, DRACO's ranks have to be forked. Use"
            ' `Trainer(strategy="draco_notebook")`, or `DracoStrategy(start_method="fork")` with your `view` and any'
            " other options, or run the code as a script. If you start the processes yourself, create the Trainer"
            " inside each one."
        )
