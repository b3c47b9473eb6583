# A Home Assistant package for a heat pump or water heater with a "boost" input, such as SG Ready's.
# Boost is on only while wattmesh asks for power. At any other time the heater's own thermostat decides.
# The node needs a sensor for the temperature of the store. Set the thermostat to empty_c, and let boost raise it to
# full_c. The heat pump is never blocked, so its thermostat always keeps the home warm.
# In a slot in which the plan heats, boost stays on until the store is as warm as planned.
# Each evening's plan starts from the measured temperature.
# Put in your own values on the lines marked "yours".

input_boolean:
  # Keeps a set-point that arrives during a shutdown from switching boost on again.
  wattmesh_heat_pump_stopping:
    initial: false

automation:
  - id: wattmesh_heat_pump
    alias: Heat pump follows wattmesh
    mode: queued
    triggers:
      - trigger: state
        entity_id: &set_point sensor.wattmesh_home_01_set_point_heat_pump  # yours
      # Repeats what the relay missed.
      - trigger: time_pattern
        seconds: /10
      - trigger: homeassistant
        event: start
      - trigger: homeassistant
        id: shutdown
        event: shutdown
    actions:
      - if: "{{ trigger.id == 'shutdown' }}"
        then:
          - action: input_boolean.turn_on
            target:
              entity_id: input_boolean.wattmesh_heat_pump_stopping
      - variables:
          boost: switch.heat_pump_boost  # yours
          power_w: 3000  # yours
          set_point: *set_point
          wanted: >-
            {{ 'on' if 0 < states(set_point) | float(0) <= power_w and is_state_attr(set_point, 'control', true)
               and is_state('input_boolean.wattmesh_heat_pump_stopping', 'off') else 'off' }}
      - condition: "{{ has_value(boost) and not is_state(boost, wanted) }}"
      - action: "switch.turn_{{ wanted }}"
        target:
          entity_id: "{{ boost }}"
