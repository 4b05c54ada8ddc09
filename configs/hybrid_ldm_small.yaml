# A causal hybrid, which can stream. The LDM makes the frames from one row for each sub-phone.
model:
  class_path: ldmtorch.training.NeuralSystem
  init_args:
    phone_network:
      class_path: ldmtorch.nn.FeedForward
      init_args: {hidden_features: [192, 192], residual: true, dropout: 0.1}
    segment_network:
      class_path: ldmtorch.nn.FeedForwardLSTM
      init_args: {before: [128], recurrent: [128], after: [192], residual: true}
    layer: {class_path: ldmtorch.CriticallyDampedLDM}
    answer_dropout: 0.05
    learning_rate: 0.003
trainer:
  max_epochs: 10
  gradient_clip_val: 1.0
