// The vhost-user protocol, from QEMU's docs/interop/vhost-user.rst. Numbers are in the host's byte order, which is
// little-endian wherever svd speaks it. The peer is called the VMM here: "front end" means something else to a server.
import { le16, le32, le64, leBits64, struct, type ValueOf } from "../struct.js";

export const Message = {
  GET_FEATURES: 1,
  SET_FEATURES: 2,
  SET_OWNER: 3,
  RESET_OWNER: 4,
  SET_MEM_TABLE: 5,
  SET_LOG_BASE: 6,
  SET_LOG_FD: 7,
  SET_VRING_NUM: 8,
  SET_VRING_ADDR: 9,
  SET_VRING_BASE: 10,
  GET_VRING_BASE: 11,
  SET_VRING_KICK: 12,
  SET_VRING_CALL: 13,
  SET_VRING_ERR: 14,
  GET_PROTOCOL_FEATURES: 15,
  SET_PROTOCOL_FEATURES: 16,
  GET_QUEUE_NUM: 17,
  SET_VRING_ENABLE: 18,
  SET_BACKEND_REQ_FD: 21,
  GET_CONFIG: 24,
  SET_CONFIG: 25,
  GET_INFLIGHT_FD: 31,
  SET_INFLIGHT_FD: 32,
  GET_MAX_MEM_SLOTS: 36,
  ADD_MEM_REG: 37,
  REM_MEM_REG: 38,
} as const;

/** Sent to the VMM, on the socket of SET_BACKEND_REQ_FD. */
export const BACKEND_CONFIG_CHANGE = 2;

export const HeaderFlag = { VERSION_1: 1, VERSION_MASK: 3, REPLY: 4, NEED_REPLY: 8 } as const;

/** Beside virtio's own feature bits. */
export const VhostFeature = { LOG_ALL: 1n << 26n, PROTOCOL_FEATURES: 1n << 30n } as const;

export const ProtocolFeature = {
  MQ: 1n << 0n,
  LOG_SHMFD: 1n << 1n,
  REPLY_ACK: 1n << 3n,
  BACKEND_REQ: 1n << 5n,
  CONFIG: 1n << 9n,
  INFLIGHT_SHMFD: 1n << 12n,
  CONFIGURE_MEM_SLOTS: 1n << 15n,
} as const;

/** A ring's number has eight bits. */
export const MAX_RINGS = 256;
export const MAX_DESCRIPTORS_PASSED = 32;
export const MAX_PAYLOAD_BYTES = 4096;
export const LOG_PAGE_BYTES = 4096;

export const HEADER = struct({ type: le32, flags: le32, payloadBytes: le32 });
export const BITS = struct({ bits: leBits64 });
export const RING_STATE = struct({ index: le32, value: le32 });

/** The low byte is the ring's number. */
export const RING_FILE = struct({ word: le32, padding: le32 });
export const RING_FILE_ABSENT = 0x100;

/** `logAddress` is the guest's address of the used ring; the others are the VMM's own. */
export const RING_ADDRESSES = struct({
  index: le32,
  flags: le32,
  descriptors: le64,
  used: le64,
  available: le64,
  logAddress: le64,
});
export type RingAddresses = ValueOf<typeof RING_ADDRESSES>;
export const RING_IS_LOGGED = 1;

export const REGION = struct({ guestAddress: le64, sizeBytes: le64, vmmAddress: le64, fileOffset: le64 });
export type Region = ValueOf<typeof REGION>;
/** The regions follow. */
export const REGION_TABLE = struct({ count: le32, padding: le32 });
export const ONE_REGION = struct({ padding: le64, region: REGION });

export const LOG_AREA = struct({ sizeBytes: le64, fileOffset: le64 });
export const INFLIGHT_AREA = struct({ sizeBytes: le64, fileOffset: le64, ringCount: le16, ringSize: le16 });
/** The bytes follow. */
export const CONFIG_RANGE = struct({ offset: le32, sizeBytes: le32, flags: le32 });

export function encodeMessage(type: number, flags: number, payload: Buffer = Buffer.alloc(0)): Buffer {
  const header = HEADER.encode({ type, flags: flags | HeaderFlag.VERSION_1, payloadBytes: payload.length });
  return Buffer.concat([header, payload]);
}
