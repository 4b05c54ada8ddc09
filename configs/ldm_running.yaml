# The `ldm` system with a state that runs on across sub-phones.
model:
  class_path: ldmtorch.training.ClassicalSystem
  init_args:
    spectrum:
      layer: CriticallyDampedLDM
      options: {initial_state: true}
      mdl_factor: 0.3
    pitch: {layer: ARHMM, options: {order: 2, variance_floor: 0.01}, criterion: hmm, mdl_factor: 3.0, min_contexts: 10}
    aperiodicity: {layer: ARHMM, options: {order: 2}}
    num_states: 3
    segmentation: hmm
    iterations: [2, 5]
data: {batch_frames: 30000, min_batches: 4}
trainer: {max_epochs: -1, accelerator: cpu, precision: 32-true}
