import { existsSync } from 'node:fs';
import { homedir } from 'node:os';
import { join } from 'node:path';

/** Where `scripts/setup` puts the programs that it does not install for the whole system. */
export const PROGRAMS = join(process.env.XDG_CACHE_HOME ?? join(homedir(), '.cache'), 'imgmount');

export function installedProgram(name, folderInPackage) {
  return [...process.env.PATH.split(':'), '/usr/sbin', join(PROGRAMS, name, folderInPackage)]
    .map((folder) => join(folder, name))
    .find((path) => existsSync(path));
}
