// BitLocker's ciphers, written plainly and apart from the product's. The kernel cases judge both.
import { createCipheriv } from 'node:crypto';

export const METHODS = {
  'elephant-128': { number: 0x8000, mode: 'elephant', aesBytes: 16, keyBytes: 64 },
  'elephant-256': { number: 0x8001, mode: 'elephant', aesBytes: 32, keyBytes: 64 },
  'cbc-128': { number: 0x8002, mode: 'cbc', aesBytes: 16, keyBytes: 16 },
  'cbc-256': { number: 0x8003, mode: 'cbc', aesBytes: 32, keyBytes: 32 },
  'xts-128': { number: 0x8004, mode: 'xts', aesBytes: 16, keyBytes: 32 },
  'xts-256': { number: 0x8005, mode: 'xts', aesBytes: 32, keyBytes: 64 },
};

function blockOf(number, lastByte = 0) {
  const block = Buffer.alloc(16).fill(lastByte, 15);
  block.writeBigUInt64LE(BigInt(number));
  return block;
}

function diffuse(words, cycles, side, rotations) {
  const word = (index) => words[(index + words.length) % words.length];
  for (let step = cycles * words.length - 1; step >= 0; step--) {
    const [index, by] = [step % words.length, rotations[step % 4]];
    const far = word(index + 5 * side);
    words[index] -= word(index + 2 * side) ^ (by ? (far << by) | (far >>> (32 - by)) : far);
  }
}

export function encryptSector(method, key, sector, offset) {
  const { mode, aesBytes } = METHODS[method];
  const aes = (name, ownKey, iv, data) =>
    createCipheriv(`aes-${aesBytes * 8}-${name}`, ownKey, iv)
      .setAutoPadding(false)
      .update(data);
  if (mode === 'xts') return aes('xts', key, blockOf(offset / sector.length), sector);
  const mixed = Uint8Array.from(sector);
  if (mode === 'elephant') {
    const blocks = Buffer.concat([blockOf(offset), blockOf(offset, 0x80)]);
    const sectorKey = aes('ecb', key.subarray(32, 32 + aesBytes), null, blocks);
    for (let index = 0; index < mixed.length; index++) mixed[index] ^= sectorKey[index % 32];
    diffuse(new Uint32Array(mixed.buffer), 5, -1, [9, 0, 13, 0]);
    diffuse(new Uint32Array(mixed.buffer), 3, 1, [0, 10, 0, 25]);
  }
  const first = key.subarray(0, aesBytes);
  return aes('cbc', first, aes('ecb', first, null, blockOf(offset)), mixed);
}
