# A critically damped LDM under networks at the rates of phones, sub-phones and frames.
model:
  class_path: ldmtorch.training.NeuralSystem
  init_args:
    phone_network:
      class_path: ldmtorch.nn.FeedForward
      init_args: {hidden_features: [256, 256], residual: true, dropout: 0.15}
    segment_network:
      class_path: ldmtorch.nn.FeedForwardLSTM
      init_args: {before: [192], recurrent: [96], after: [192], bidirectional: true, residual: true, dropout: 0.1}
    frame_network:
      class_path: ldmtorch.nn.FeedForwardLSTM
      init_args: {before: [192], recurrent: [192], after: [], residual: true}
    layer: {class_path: ldmtorch.CriticallyDampedLDM}
    answer_dropout: 0.1
    correlated: true
    learning_rate: 0.003
trainer:
  max_epochs: 18
  gradient_clip_val: 1.0
