# The autoregressive HMM (Shannon, Zen and Byrne 2013), with continuous F0 so that it can stream.
model:
  class_path: ldmtorch.training.ClassicalSystem
  init_args:
    spectrum: {layer: ARHMM, options: {order: 3}, mdl_factor: 0.3}
    pitch: {layer: ARHMM, options: {order: 2, variance_floor: 0.01}, criterion: hmm, mdl_factor: 3.0, min_contexts: 10}
    aperiodicity: {layer: ARHMM, options: {order: 2}}
    iterations: [4, 3, 3]
data: {batch_frames: 30000, min_batches: 4}
trainer: {max_epochs: -1, accelerator: cpu, precision: 32-true}
