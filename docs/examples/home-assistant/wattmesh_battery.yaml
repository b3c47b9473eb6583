# A Home Assistant package: the battery follows wattmesh while there is a valid set-point, and otherwise serves its home.
# The inverter needs a mode in which it obeys a signed power. Switch on its own timeout for remote control, in case
# Home Assistant crashes. The power is repeated every ten seconds, so a timeout of a minute does no harm.
# Put in your own values on the lines marked "yours".

input_boolean:
  # Keeps a set-point that arrives during a shutdown from taking the battery again.
  wattmesh_battery_stopping:
    initial: false

automation:
  - id: wattmesh_battery
    alias: Battery follows wattmesh
    mode: queued
    triggers:
      - trigger: state
        id: set_point
        entity_id: &set_point sensor.wattmesh_home_01_set_point_battery  # yours
      # Repeats what the inverter missed, and feeds its watchdog.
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
              entity_id: input_boolean.wattmesh_battery_stopping
      - variables:
          power: number.inverter_battery_power  # yours: in W, positive while charging
          mode: select.inverter_mode  # yours
          remote_option: Remote control  # yours: the mode in which it obeys that power
          own_option: Self-consumption  # yours
          charge_w: 5000  # yours
          discharge_w: 5000  # yours
          set_point: *set_point
          watts: "{{ states(set_point) | float(none) }}"
          is_valid: >-
            {{ watts is not none and -discharge_w <= watts <= charge_w
               and (state_attr(power, 'min') or 0) <= watts <= (state_attr(power, 'max') or 0)
               and is_state_attr(set_point, 'unit_of_measurement', 'W') }}
      - if: "{{ trigger.id == 'set_point' and watts is not none and not is_valid }}"
        then:
          - action: system_log.write
            data:
              level: warning
              message: "Dropped {{ set_point }}: {{ watts }} is out of range, or not in W"
      - choose:
          - conditions: >-
              {{ is_valid and is_state_attr(set_point, 'control', true) and has_value(power)
                 and is_state('input_boolean.wattmesh_battery_stopping', 'off') }}
            sequence:
              # The power goes first, so that the inverter never resumes an old one.
              - action: number.set_value
                target:
                  entity_id: "{{ power }}"
                data:
                  value: "{{ watts }}"
              - condition: "{{ not is_state(mode, remote_option) }}"
              - action: select.select_option
                target:
                  entity_id: "{{ mode }}"
                data:
                  option: "{{ remote_option }}"
          - conditions: "{{ is_state(mode, remote_option) }}"
            sequence:
              - action: select.select_option
                target:
                  entity_id: "{{ mode }}"
                data:
                  option: "{{ own_option }}"
