//! What the parameters say about sizes.

use super::Role;
use crate::budget::NO_LIMIT;

/// The modes differ only in these fields. The default is the automatic one.
#[derive(Clone, Debug, Default)]
pub(crate) struct Plan {
    /// Whether each component stays at its size.
    pub(crate) manual: bool,
    pub(crate) without_advice: bool,
    pub(crate) sga_target: Option<usize>,
    pub(crate) sga_max: Option<usize>,
    pub(crate) pga_target: Option<usize>,
    /// The floors of tuned components, and the sizes of manual ones.
    pub(crate) sizes: Vec<(Role, usize)>,
}

impl Plan {
    pub(super) fn given(&self, role: Role) -> Option<usize> {
        match role {
            Role::WorkAreas => self.pga_target,
            _ => self.sizes.iter().find(|(of, _)| *of == role).map(|(_, bytes)| *bytes),
        }
    }

    /// What the SGA's components may hold together.
    pub(super) fn sga_cap(&self) -> usize {
        self.sga_target.or(self.sga_max).unwrap_or(NO_LIMIT)
    }

    /// Whether the SGA and the PGA may take from each other.
    pub(super) fn trades(&self) -> bool {
        !self.manual && self.sga_target.is_none() && self.pga_target.is_none()
    }
}
