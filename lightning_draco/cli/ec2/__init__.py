"""The ``draco-ec2`` command: a training script on EC2 instances, under torchrun. It has no Python API."""
