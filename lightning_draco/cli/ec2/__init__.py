"""The ``draco-ec2`` command: a training script on EC2 instances. It has no Python API."""
