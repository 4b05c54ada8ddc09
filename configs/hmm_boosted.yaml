# The standard HMM, with every variance tripled at synthesis (Shannon, Zen and Byrne 2011).
model:
  class_path: ldmtorch.training.ClassicalSystem
  init_args:
    spectrum: {layer: TrajectoryHMM, options: {variance_floor: 0.01, variance_boost: 3.0}}
    pitch: {layer: TrajectoryHMM, options: {variance_floor: 0.01, variance_boost: 3.0}, multi_space: true}
    aperiodicity: {layer: TrajectoryHMM, options: {variance_floor: 0.01, variance_boost: 3.0}}
    iterations: [4, 3, 3]
data: {batch_frames: 30000, min_batches: 4}
trainer: {max_epochs: -1, accelerator: cpu, precision: 32-true}
