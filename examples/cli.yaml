# For `python cli.py fit --config cli.yaml`: every option of the strategy and of the callbacks.
seed_everything: 0
model:
  hidden_size: 128
  learning_rate: 0.1
data:
  batch_size: 32
trainer:
  accelerator: cpu
  devices: 3
  max_epochs: 3
  log_every_n_steps: 5
  strategy:
    class_path: lightning_draco.DracoStrategy
    init_args:
      max_adversaries: 1
      code: repetition # or cyclic, none
      topology: auto # or peer, server
      vote: exact # or median
      aggregator: mean # or geometric_median, median, trimmed_mean, krum
      fault_domain: auto # or host, rank
      seed: null
      audit_every_n_steps: 100
      strict_resume: true # false only warns of a checkpoint that contradicts its receipts
      start_method: popen # or spawn, fork
      timeout: "0:30:00" # hours, minutes and seconds
      process_group_backend: null
      cluster_environment: null
  callbacks:
    - class_path: lightning_draco.PhaseTimer
    - class_path: lightning_draco.FaultMonitor
      init_args:
        events_path: faults.jsonl
        on_fault: null # the import path of a function that takes each event, for alerts
    # This one simulates a faulty rank. Leave it out of a real job.
    - class_path: lightning_draco.Adversary
      init_args:
        attack: reversed_gradient # or constant, gaussian, bit_flip, nan, alie, inner_product
        attack_kwargs: null
        colluding: false
        count: null # this many ranks, drawn anew at each step, instead of fixed ones
        ranks: [1]
        target: gradient # or protocol, metrics, state
        start_step: 10
        stop_step: 20
        seed: 0
