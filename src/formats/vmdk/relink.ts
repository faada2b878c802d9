import { fileError } from '../../errors.js';
import type { HostFile } from '../../host/host-file.js';
import type { NewParent } from '../contract/layer.js';
import { applyEdit, planEdit, spelledIn } from './descriptor-edit.js';
import type { Descriptor } from './descriptor.js';
import { readDiskFile } from './disk-file.js';

/** Records the parent's id, and its name if the old one no longer leads to it. */
export function relink(file: HostFile, parent: NewParent): void {
  renameParent(readDiskFile(file).descriptor, parent.name);
  const { descriptor } = readDiskFile(file);
  const span = descriptor.idSpan('parentCID');
  const { id } = parent.description;
  if (!span || id === undefined) return;
  const edit = planEdit(descriptor, span, id.replace(/^0+/, '').padStart(span.value.length, '0'));
  if (edit) return applyEdit(descriptor, edit);
  throw fileError(
    'unsupported',
    file,
    `its descriptor cannot be changed safely. Set parentCID=${id} in it by hand.`,
  );
}

/** A name that cannot be recorded is left as it is: it is a hint, and the id decides. */
function renameParent(descriptor: Descriptor, name: string): void {
  const hint = descriptor.settings.get('parentfilenamehint');
  const leadsThere = (old: string): boolean =>
    old === name || old.split(/[\\/]|\] /).at(-1) === name;
  const spelled = spelledIn(descriptor, name);
  if (!hint || !spelled || descriptor.parentNames.some(leadsThere)) return;
  const edit = planEdit(descriptor, hint, spelled);
  if (edit) applyEdit(descriptor, edit);
}
