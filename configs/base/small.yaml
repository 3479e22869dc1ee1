# A four-layer network that trains in minutes on a CPU.
model:
  network: {class_path: SmallConvNet}
  optimizer:
    class_path: torch.optim.SGD
    init_args: {lr: 0.2, momentum: 0.9, nesterov: true, weight_decay: 5.0e-4}
  scheduler: {class_path: OneCycle}
