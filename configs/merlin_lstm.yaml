# Merlin's recurrent baseline: 512, three LSTM layers of 384, 512; delta targets and MLPG.
model:
  class_path: ldmtorch.training.NeuralSystem
  init_args:
    frame_network:
      class_path: ldmtorch.nn.FeedForwardLSTM
      init_args: {before: [512], recurrent: [384, 384, 384], after: [512], residual: true}
    layer: {class_path: ldmtorch.nn.Regression}
    answer_dropout: 0.05
    target_weight: 1.0
    likelihood_weight: 0.0
    distortion_weight: 0.0
    source_weight: 0.0
    voicing_weight: 0.03
    learning_rate: 0.002
trainer:
  max_epochs: 18
  gradient_clip_val: 1.0
