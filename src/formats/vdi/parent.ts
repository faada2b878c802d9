import { fileError } from '../../errors.js';
import { guidBytes } from '../../guid.js';
import type { ParentLink } from '../contract/description.js';
import type { NewParent } from '../contract/layer.js';
import { isChildKind, uuidIn, type Header } from './header.js';

/** A VDI stores no path. VirtualBox often leaves the parent's modification UUID null. */
export function parentLink(header: Header): ParentLink | undefined {
  const uuid = uuidIn(header.uuidLinkage);
  const id = uuidIn(header.uuidParentModify);
  if (!isChildKind(header) || uuid === undefined) return undefined;
  return { names: [], uuid, ids: id === undefined ? [] : [id] };
}

/** What to tell the user where the type and the parent's UUID disagree. */
export function doubtAboutParent(header: Header): string | undefined {
  const uuid = uuidIn(header.uuidLinkage);
  if (isChildKind(header) === (uuid !== undefined)) return undefined;
  const link = uuid === undefined ? 'names no parent' : `names the parent ${uuid}`;
  return `its type is ${header.kind}, but it ${link}. It is read as a whole disk, with no parent.`;
}

/** The header fields that link the child `name` to `parent`. */
export function linkFields(
  name: string,
  { format, description, absolutePath }: NewParent,
): Pick<Header, 'uuidLinkage' | 'uuidParentModify'> {
  if (format !== 'vdi' || description.uuid === undefined) {
    throw fileError(
      'invalid-argument',
      name,
      `the parent of a VDI is a VDI with a UUID, which ${absolutePath} is not. Use qcow2.`,
    );
  }
  return {
    uuidLinkage: guidBytes(description.uuid),
    uuidParentModify: description.id === undefined ? Buffer.alloc(16) : guidBytes(description.id),
  };
}
