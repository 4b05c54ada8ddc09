# The standard HMM: static and delta Gaussians, multi-space F0, five hidden states a phone.
model:
  class_path: ldmtorch.training.ClassicalSystem
  init_args:
    spectrum: {layer: TrajectoryHMM, options: {variance_floor: 0.01}}
    pitch: {layer: TrajectoryHMM, options: {variance_floor: 0.01}, multi_space: true}
    aperiodicity: {layer: TrajectoryHMM, options: {variance_floor: 0.01}}
    iterations: [4, 3, 3]
data: {batch_frames: 30000, min_batches: 4}
trainer: {max_epochs: -1, accelerator: cpu, precision: 32-true}
