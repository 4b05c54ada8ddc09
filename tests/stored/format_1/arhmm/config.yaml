seed_everything: 0
trainer:
  accelerator: cpu
  strategy: auto
  devices: 1
  num_nodes: 1
  precision: 32-true
  logger: false
  fast_dev_run: false
  max_epochs: -1
  max_steps: -1
  overfit_batches: 0.0
  check_val_every_n_epoch: 1
  num_sanity_val_steps: 0
  enable_progress_bar: false
  enable_model_summary: false
  accumulate_grad_batches: 1
  inference_mode: true
  use_distributed_sampler: false
  detect_anomaly: false
  barebones: false
  sync_batchnorm: false
  reload_dataloaders_every_n_epochs: 0
  enable_autolog_hparams: true
model:
  class_path: ldmtorch.training.ClassicalSystem
  init_args:
    spectrum:
      layer: ARHMM
      options:
        order: 3
      multi_space: false
      shortlist: 3
      mdl_factor: 0.3
      min_occupancy: 10.0
      min_contexts: 1
      per_phone: false
    pitch:
      layer: ARHMM
      options:
        order: 2
        variance_floor: 0.01
      multi_space: false
      criterion: hmm
      shortlist: 3
      mdl_factor: 3.0
      min_occupancy: 10.0
      min_contexts: 10
      per_phone: false
    aperiodicity:
      layer: ARHMM
      options:
        order: 2
      multi_space: false
      shortlist: 3
      mdl_factor: 1.0
      min_occupancy: 10.0
      min_contexts: 1
      per_phone: false
    num_states: 2
    iterations:
    - 1
    - 1
    segmentation: hidden
    slack: 0
    aligner_iterations: 5
    resegmentations: 0
    duration_weight: 1.0
    trajectory_epochs: 0
    duration_mdl_factor: 1.0
    stabilize: true
data:
  root: speech/corpus_format_1
  batch_frames: 30000
  min_batches: 4
  num_workers: 0
