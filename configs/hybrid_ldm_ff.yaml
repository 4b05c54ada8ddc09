# The network of merlin_ff, with a critically damped LDM in place of deltas and MLPG.
model:
  class_path: ldmtorch.training.NeuralSystem
  init_args:
    frame_network:
      class_path: ldmtorch.nn.FeedForward
      init_args: {hidden_features: [512, 512, 512, 512]}
    layer: {class_path: ldmtorch.CriticallyDampedLDM}
    answer_dropout: 0.05
    learning_rate: 0.002
trainer:
  max_epochs: 16
  gradient_clip_val: 1.0
