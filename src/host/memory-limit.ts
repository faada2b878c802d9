import * as fs from 'node:fs';
import { totalmem } from 'node:os';
import { ifPresent } from './paths.js';

const read = (path: string): string => ifPresent(() => fs.readFileSync(path, 'utf8')) ?? '';

/**
 * The memory limit of this process's version 1 control group, if it is below the amount of dirty
 * pages at which the kernel slows writers down. Version 1 has no such brake of its own.
 */
export function unthrottledMemoryLimit(): number | undefined {
  const group = /^\d+:memory:(.*)$/m.exec(read('/proc/self/cgroup'))?.[1];
  if (group === undefined) return undefined;
  // In a container, the process's own group is mounted as the root.
  const limit = Number(
    read(`/sys/fs/cgroup/memory${group}/memory.limit_in_bytes`) ||
      read('/sys/fs/cgroup/memory/memory.limit_in_bytes'),
  );
  const dirtyBytes =
    Number(read('/proc/sys/vm/dirty_bytes')) ||
    (totalmem() * Number(read('/proc/sys/vm/dirty_ratio'))) / 100;
  return limit > 0 && limit < dirtyBytes ? limit : undefined;
}
