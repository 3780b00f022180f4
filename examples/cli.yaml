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
      view: processes # or ddp, for a script that counts ranks or calls torch.distributed
      replicas: null # 2s + 1; or fewer, down to s + 1; or 1 for spot checks
      check_every_n_steps: 20 # with replicas: 1
      audit_every_n_steps: 100
      strict_resume: true # false only warns of a checkpoint that contradicts its receipts
      save_distributed_checkpoint: false # true saves a sharded model as a folder of slices
      start_method: popen # or spawn, fork, forkserver
      timeout: "0:30:00" # hours, minutes and seconds
      heartbeat_timeout: "0:00:30"
      process_group_backend: null
      cluster_environment: null
      # The rest are DDPStrategy's keywords, so that its config can stay. These are honoured:
      accelerator: null
      parallel_devices: null
      checkpoint_io: null
      precision_plugin: null
      broadcast_buffers: null # false lets each shard keep its own buffers
      forward_sync_buffers: null # torch's newer name for that, which still starts from rank 0's buffers
      init_sync: true # parameters start from rank 0's either way
      bucket_cap_mb: null
      # These change nothing:
      find_unused_parameters: false
      static_graph: false
      gradient_as_bucket_view: false
      bucket_cap_mb_list: null
      batched_grad_copy: false
      skip_all_reduce_unused_params: false
      delay_all_reduce_named_params: null
      param_to_hook_all_reduce: null
      check_reduction: false
      output_device: null
      dim: 0
      # These are refused unless they are null:
      ddp_comm_hook: null
      ddp_comm_state: null
      ddp_comm_wrapper: null
      model_averaging_period: null
      process_group: null
      device_mesh: null
      device_ids: null
      mixed_precision: null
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
        probability: 1.0 # less for a fault that comes and goes
