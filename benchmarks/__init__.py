"""The commands behind every published figure. Run them from the root of the checkout.

- ``python -m benchmarks.speed``: a step's time, memory and traffic beside stock DDP's.
- ``python -m benchmarks.sharded``: a sharded step's time and memory beside plain FSDP2's.
- ``python -m benchmarks.losses``: the pauses for a lost rank and for its return, beside a restart.
- ``python -m benchmarks.detection``: how many steps spot checks take to name a faulty rank.
- ``python -m benchmarks.decode``: the decoders' time beside a plain mean's.
- ``python -m benchmarks.experiments``: the experiments of the DRACO paper.
- ``python -m benchmarks.cost_model``: a projection to large clusters.
"""
