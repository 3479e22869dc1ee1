# For the CIFAR networks. The paper gives no rate; this is that of the wide networks.
extends: method/isda
model:
  network: {dropout: 0.3}
