- name: Make the daemon's user
  ansible.builtin.user:
    name: "{{ unit }}"
    system: true
    create_home: false
    shell: /usr/sbin/nologin
  when: service == 'systemd'

- name: Copy the program
  ansible.builtin.copy:
    src: "{{ work }}/{{ wheel }}"
    dest: "{{ folder }}/program/"
    mode: "0644"
    directory_mode: "0755"

- name: Write the service files
  ansible.builtin.template:
    src: "{{ item.key }}.j2"
    dest: "{{ item.value }}"
    mode: "{{ '0755' if item.key == 'control' else '0644' }}"
  loop: "{{ ({'control': control} | combine({'wattmesh.service': '/etc/systemd/system/' ~ unit ~ '.service'} if service == 'systemd' else {'supervisord.conf': folder ~ '/supervisord.conf'})) | dict2items }}"
  register: service_files

- name: Install or upgrade
  ansible.builtin.command:
    argv: ["{{ control }}", install]
  register: installed
  changed_when: "'changed' in installed.stdout_lines"

- name: Copy the settings and this member's key
  ansible.builtin.copy:
    src: "{{ work }}/{{ inventory_hostname }}/settings/"
    dest: "{{ folder }}/community/"
    owner: "{{ owner }}"
    mode: "0600"
    directory_mode: "0700"
  register: settings

- name: Copy the meter's history, once
  ansible.builtin.copy:
    src: "{{ work }}/{{ inventory_hostname }}/first/"
    dest: "{{ folder }}/community/"
    owner: "{{ owner }}"
    mode: "0600"
    force: false

- name: Start
  ansible.builtin.command:
    argv: ["{{ control }}", "{{ 'restart' if settings is changed or service_files is changed else 'start' }}"]
  register: started
  changed_when: "'changed' in started.stdout_lines"
