# Merlin's feed-forward baseline: six layers of 1024, delta targets and MLPG.
model:
  class_path: ldmtorch.training.NeuralSystem
  init_args:
    frame_network:
      class_path: ldmtorch.nn.FeedForward
      init_args: {hidden_features: [1024, 1024, 1024, 1024, 1024, 1024]}
    layer: {class_path: ldmtorch.nn.Regression}
    answer_dropout: 0.05
    target_weight: 1.0
    likelihood_weight: 0.0
    distortion_weight: 0.0
    source_weight: 0.0
    voicing_weight: 0.03
    learning_rate: 0.002
trainer:
  max_epochs: 16
  gradient_clip_val: 1.0
