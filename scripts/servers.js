import { existsSync } from 'node:fs';
import { homedir } from 'node:os';
import { join } from 'node:path';

/** Where `scripts/setup` has put a server for the tests and the benchmark, if the system lacks it. */
export function serverProgram(name, folderInPackage) {
  const own = join(process.env.XDG_CACHE_HOME ?? join(homedir(), '.cache'), 'imgmount', name);
  return [...process.env.PATH.split(':'), '/usr/sbin', join(own, folderInPackage)]
    .map((folder) => join(folder, name))
    .find((path) => existsSync(path));
}
