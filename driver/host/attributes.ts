import type { HostFile } from "./file.js";
import { loadLibc } from "./libc.js";
import { linux } from "./syscalls.js";

const FS_IOC_GETFLAGS = 0x80086601;
const FS_IOC_SETFLAGS = 0x40086602;
const FS_NOCOW_FL = 0x00800000;

/** As `chattr +C`, for a file that is still empty. File systems without copy-on-write refuse, which does no harm. */
export function turnOffCopyOnWrite(file: HostFile): void {
  if (!linux || file.isDevice) return;
  const ioctl = loadLibc().libc.func("int ioctl(int, unsigned long, void *)");
  const flags = new Int32Array(new ArrayBuffer(8));
  if (ioctl(file.descriptor.fd, FS_IOC_GETFLAGS, flags) < 0) return;
  flags[0] |= FS_NOCOW_FL;
  ioctl(file.descriptor.fd, FS_IOC_SETFLAGS, flags);
}
