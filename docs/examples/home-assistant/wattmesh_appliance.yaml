# A Home Assistant package for an appliance with a thermostat or timer of its own, behind a relay.
# The relay is off only while wattmesh says 0 W. At any other time the appliance has power, and decides for itself.
# So in a slot that is planned at part power, it may run throughout. Use this only for an appliance that is safe with
# its power on, and switch the automation off before you switch the relay by hand.
# For a second appliance, copy this file and replace wattmesh_heater throughout.
# Put in your own values on the lines marked "yours".

input_boolean:
  # Keeps a set-point that arrives during a shutdown from switching it off again.
  wattmesh_heater_stopping:
    initial: false

automation:
  - id: wattmesh_heater
    alias: Heater follows wattmesh
    mode: queued
    triggers:
      - trigger: state
        id: set_point
        entity_id: &set_point sensor.wattmesh_home_01_set_point_heater  # yours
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
              entity_id: input_boolean.wattmesh_heater_stopping
      - variables:
          relay: switch.water_heater  # yours
          power_w: 2000  # yours
          set_point: *set_point
          watts: "{{ states(set_point) | float(none) }}"
          wanted: >-
            {{ 'off' if watts == 0 and is_state_attr(set_point, 'control', true)
               and is_state('input_boolean.wattmesh_heater_stopping', 'off') else 'on' }}
      - if: "{{ trigger.id == 'set_point' and watts is not none and not 0 <= watts <= power_w }}"
        then:
          - action: system_log.write
            data:
              level: warning
              message: "Dropped {{ set_point }}: {{ watts }} is out of range"
      - condition: "{{ has_value(relay) and not is_state(relay, wanted) }}"
      - action: "switch.turn_{{ wanted }}"
        target:
          entity_id: "{{ relay }}"
