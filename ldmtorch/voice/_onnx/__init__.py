"""A voice as one ONNX file. Writing it needs torch; `file` and `runtime`, which speak it, must not."""
