# Lets evcc plan by the community's prices. Start the node first, and then add this to evcc.yaml.
#
# The node keeps its expected prices for today and tomorrow on this topic. A slot's price is that of the node's
# plan, or else the mean of its contracts, or else your import price. Slots with no price yet are left out.
# Each price has its start and end, so an old one is never taken for today's.

mqtt:
  broker: 127.0.0.1:1883
  topic: evcc
tariffs:
  grid:
    type: custom
    interval: 5m
    forecast:
      source: mqtt
      topic: wattmesh/home-01/tariff  # with your member's name
