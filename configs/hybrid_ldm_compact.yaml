# A hybrid for small devices. No network runs at the rate of frames: the LDM makes them from one row for each
# sub-phone, towards a target that moves in a line.
model:
  class_path: ldmtorch.training.NeuralSystem
  init_args:
    phone_network:
      class_path: ldmtorch.nn.FeedForward
      init_args: {hidden_features: [256, 256, 256], residual: true, dropout: 0.15}
    segment_network:
      class_path: ldmtorch.nn.FeedForwardLSTM
      init_args: {before: [160], recurrent: [80], after: [192], bidirectional: true, residual: true, dropout: 0.05}
    layer: {class_path: ldmtorch.CriticallyDampedLDM, init_args: {ramp: true}}
    answer_dropout: 0.1
    likelihood_weight: 0.05
    learning_rate: 0.003
trainer:
  max_epochs: 30
  gradient_clip_val: 1.0
