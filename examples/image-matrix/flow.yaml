# Builds a BusyBox system, makes two images of it in guests, and boots each to test it. Only what passes is saved.
# Run scripts/fetch-guest-kernel.sh first. It needs qemu-system-x86, qemu-utils, busybox-static and e2fsprogs.
steps:
  - name: install
    run: ./install.sh "$SVD_DISK_base"
    writes: { base: { size: 64M } }

  - &guest
    name: add web
    run: ./boot.sh add-web "$SVD_VHOST_web"
    memory: 512M
    writes: { web: { from: base } }
  - <<: *guest
    name: add logs
    run: ./boot.sh add-logs "$SVD_VHOST_logs"
    writes: { logs: { from: base } }

  # A guest writes to its disk, so each test boots a clone. Its verdict is an empty disk, for the last step to wait for.
  - <<: *guest
    name: test web
    run: ./boot.sh test-web "$SVD_VHOST_web_trial"
    retries: 1
    writes: { web_trial: { from: web }, web_passed: { size: 512 } }
  - <<: *guest
    name: test logs
    run: ./boot.sh test-logs "$SVD_VHOST_logs_trial"
    retries: 1
    writes: { logs_trial: { from: logs }, logs_passed: { size: 512 } }

  - name: release
    run: echo both images have passed
    reads: [web_passed, logs_passed]
    writes:
      web_release: { from: web, save: web.qcow2 }
      logs_release: { from: logs, save: logs.qcow2 }
