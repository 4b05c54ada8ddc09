# Give it after a neural config. F0 is then a fast and a slow critically damped component: the accent and the
# phrase of Fujisaki's model. The offset is tied because it would make the contour step between sub-phones.
model:
  init_args:
    streams:
      log_f0:
        layer:
          class_path: ldmtorch.nn.Structural
          init_args:
            components:
              - {class_path: ldmtorch.nn.Damped, init_args: {timescale: 2.5}}
              - {class_path: ldmtorch.nn.Damped, init_args: {timescale: 15}}
            tied: [offset]
