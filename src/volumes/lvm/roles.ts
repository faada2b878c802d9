import type { Metadata } from './metadata.js';
import type { Section } from './text.js';

/** These hold other volumes, and have no content of their own. */
const CONTAINERS = ['thin-pool', 'cache-pool', 'vdo-pool', 'snapshot'];
/** The keys of a segment whose text can name another volume. */
const REFERENCES = [
  ...['stripes', 'mirrors', 'mirror_log', 'raids', 'raid0_lvs', 'meta_dev', 'writecache'],
  ...['origin', 'external_origin', 'cow_store', 'merging_store', 'pool', 'data', 'metadata'],
  ...['cache_pool'],
];

/** What a volume is to the others. Its own entry does not say so. */
export interface Role {
  /** The entry of the classic snapshot whose changes it stores. */
  storeOf?: Section;
  /** The entry of a snapshot that is being merged into it. */
  merging?: Section;
  /** It is such a snapshot, or its store. */
  isMerging?: boolean;
  hasSnapshot?: boolean;
  /** Some volume that is made of it. */
  usedBy?: string;
}

/** Nothing here throws: even an entry that is not understood must protect what it names. */
export function findRoles({ logical, physical }: Metadata): Map<string, Role> {
  const roles = new Map([...logical.keys()].map((name): [string, Role] => [name, {}]));
  const give = (names: readonly string[], role: Role): void =>
    names.forEach((name) => Object.assign(roles.get(name) ?? {}, role));
  for (const entry of logical.values()) {
    for (const fields of entry.sections()) {
      const named = (key: string): string[] => textsIn(fields, key);
      for (const key of REFERENCES) {
        const isAreaList = key === 'stripes' || key === 'mirrors';
        const names = named(key).filter((name) => !isAreaList || !physical.has(name));
        give(names, { usedBy: entry.name });
      }
      if (typeOf(fields) === 'snapshot') {
        give(named('origin'), { hasSnapshot: true });
        give(named('cow_store'), { storeOf: entry });
        give(named('merging_store'), { isMerging: true });
        if (fields.has('merging_store')) give(named('origin'), { merging: entry });
      } else if (fields.has('merge')) {
        give(named('merge'), { merging: entry });
        give([entry.name], { isMerging: true });
      }
    }
  }
  return roles;
}

/** Whether LVM would make a device of it that a guest can use. */
export function isShown(entry: Section, { storeOf, isMerging }: Role): boolean {
  if (isMerging) return false;
  // Old versions marked the snapshot's entry as visible, and not its store.
  if (storeOf) return true;
  if (entry.sections().some((fields) => CONTAINERS.includes(typeOf(fields)))) return false;
  const status = textsIn(entry, 'status');
  return status.length === 0 || (status.includes('VISIBLE') && !status.includes('PVMOVE'));
}

function typeOf(fields: Section): string {
  return textsIn(fields, 'type')[0]?.split('+')[0] ?? '';
}

function textsIn(section: Section, key: string): string[] {
  return [section.entries.get(key)].flat().filter((value) => typeof value === 'string');
}
