import { fileURLToPath } from 'node:url';

/** The path of a bundle that runs as a process or thread of its own. All lie in one folder. */
export function entryPoint(
  name: 'chroot-init' | 'daemon' | 'expansion-thread' | 'fetch-thread' | 'program' | 'tool-thread',
): string {
  return fileURLToPath(new URL(`${name}.cjs`, import.meta.url));
}
