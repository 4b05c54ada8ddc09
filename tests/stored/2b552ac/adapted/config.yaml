seed_everything: 0
trainer:
  accelerator: cpu
  strategy: auto
  devices: 1
  num_nodes: 1
  precision: 32-true
  logger: false
  fast_dev_run: false
  max_epochs: 2
  max_steps: -1
  overfit_batches: 0.0
  check_val_every_n_epoch: 1
  num_sanity_val_steps: 0
  enable_progress_bar: false
  enable_model_summary: false
  accumulate_grad_batches: 1
  gradient_clip_val: 1.0
  inference_mode: true
  use_distributed_sampler: false
  detect_anomaly: false
  barebones: false
  sync_batchnorm: false
  reload_dataloaders_every_n_epochs: 0
  enable_autolog_hparams: true
model:
  class_path: ldmtorch.training.NeuralSystem
  init_args:
    layer:
      class_path: ldmtorch.nn.CriticallyDampedLDM
      init_args: {}
    source_layer:
      class_path: ldmtorch.nn.Regression
      init_args: {}
    phone_network:
      class_path: ldmtorch.nn.FeedForward
      init_args:
        hidden_features:
        - 3
    segment_network:
      class_path: ldmtorch.nn.LSTM
      init_args:
        hidden_features:
        - 2
        bidirectional: true
    frame_network:
      class_path: ldmtorch.nn.FeedForward
      init_args:
        hidden_features:
        - 2
    answer_dropout: 0.0
    correlated: false
    likelihood_weight: 0.1
    distortion_weight: 1.0
    source_weight: 0.2
    target_weight: 0.0
    voicing_weight: 0.1
    learning_rate: 0.002
    weight_decay: 0.1
data:
  root: speech/corpus_format_1
  batch_frames: 2400
  min_batches: 50
  num_workers: 0
init_from: /voices/neural
