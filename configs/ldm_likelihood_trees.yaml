# The `ldm` system with trees split by the LDM's own likelihood.
model:
  class_path: ldmtorch.training.ClassicalSystem
  init_args:
    spectrum:
      layer: CriticallyDampedLDM
      options: {restart: true, variance_floor: 0.01}
      mdl_factor: 0.3
      criterion: ldm
      per_phone: true
    pitch: {layer: ARHMM, options: {order: 2, variance_floor: 0.01}, criterion: hmm, mdl_factor: 3.0, min_contexts: 10}
    aperiodicity: {layer: ARHMM, options: {order: 2}}
    segmentation: hmm
    aligner_iterations: 3
    iterations: [1, 3]
data: {batch_frames: 30000, min_batches: 4}
trainer: {max_epochs: -1, accelerator: cpu, precision: 32-true}
