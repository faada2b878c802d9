import { bytes, padding, struct, text, u8 } from '../struct.js';
import { readInside } from './inside.js';

const ELF = struct('le', {
  magic: text(4),
  class: u8,
  order: u8,
  between: padding(12),
  machine: bytes(2),
});
const BIG_ENDIAN = 2;
/** By ELF's number: the usual name, and the hosts, as Node calls them, that run it. */
const MACHINES: Record<number, readonly [string, ...string[]]> = {
  3: ['i386', 'ia32', 'x64'],
  8: ['mips', 'mips', 'mipsel'],
  20: ['ppc', 'ppc', 'ppc64'],
  21: ['ppc64', 'ppc64'],
  22: ['s390x', 's390x'],
  40: ['arm', 'arm'],
  43: ['sparc64'],
  62: ['x86_64', 'x64'],
  183: ['aarch64', 'arm64'],
  243: ['riscv', 'riscv64'],
  258: ['loongarch', 'loong64'],
};

/** The architecture of a guest's shell, unless this host runs that itself. */
export function foreignArchitectureOf(root: string): string | undefined {
  const head = readInside(root, '/bin/sh', ELF.bytes);
  if (head?.length !== ELF.bytes) return undefined;
  const { magic, order, machine } = ELF.decode(head);
  if (magic !== '\x7fELF') return undefined;
  const number = order === BIG_ENDIAN ? machine.readUInt16BE() : machine.readUInt16LE();
  const [name, ...hosts] = MACHINES[number] ?? [`ELF machine ${number}`];
  return hosts.includes(process.arch) ? undefined : name;
}
