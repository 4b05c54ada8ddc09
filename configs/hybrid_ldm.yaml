# A critically damped LDM under networks at the rates of phones and sub-phones.
model:
  class_path: ldmtorch.training.NeuralSystem
  init_args:
    phone_network:
      class_path: ldmtorch.nn.FeedForwardLSTM
      init_args: {before: [256], recurrent: [128], after: [], bidirectional: true, residual: true, dropout: 0.2}
    segment_network:
      class_path: ldmtorch.nn.FeedForward
      init_args: {hidden_features: [256, 256, 256], residual: true, dropout: 0.1}
    layer: {class_path: ldmtorch.CriticallyDampedLDM}
    answer_dropout: 0.1
    learning_rate: 0.003
trainer:
  max_epochs: 20
  gradient_clip_val: 1.0
